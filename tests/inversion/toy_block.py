"""A linear block in one file: a level for each row of the image, as a striped detector adds."""

import numpy as np

from slit_hpc.inversion.blocks import LensLightBlock, block_for
from slit_hpc.inversion.priors import GaussianPrior
from slit_hpc.profiles.registry import Profile, add

add("lens_light", Profile("STRIPES", None, ("rms",)))


@block_for("STRIPES")
class Stripes(LensLightBlock):
    def __init__(self, setting, exposure):
        super().__init__(setting, exposure)
        self.shape, self.prior = exposure.shape[:1], GaussianPrior(setting.values["rms"])

    def forward(self, exposure, x):
        return np.broadcast_to(x[:, None], exposure.shape)

    def add_adjoint(self, exposure, image, total):
        total += image.sum(axis=1)
