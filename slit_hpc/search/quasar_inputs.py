"""What a quasar's images tell of the inputs: how the PSF is sampled."""

import math

from slit_hpc.data.fits.images import FitsName
from slit_hpc.data.inputs import Entries, Inputs, complete_inputs
from slit_hpc.model.observation import Observation
from slit_hpc.search.look import Hints
from slit_hpc.search.quasar_points import find_points, near_lens

_USUAL_SHARPNESS = 0.8  # the `RoughPoints.sharpness` of a quasar's images under the right PSF
_TOO_SHARP = 1.2  # the sharpness of images that are far narrower than the PSF
_MOST_SUPERSAMPLING = 5  # PSF pixels to one of the image's


def with_quasars_psf(
    inputs: Inputs, observation: Observation, given: Entries, hints: Hints
) -> tuple[Inputs, Observation]:
    """The inputs and their observation, with the PSF's sampling measured from the quasar.

    A sampling that the user or a header states is kept. Any map of variance in the PSF's file is
    added to the inputs too.
    """
    if "psf_supersampling" not in given and "psf_header" not in inputs.data:
        # Points measure the PSF's width. The reader's guess, from the image's power spectrum, only
        # bounds it.
        assumed = inputs.data.get("psf_supersampling", 1)
        trials = {1: _sharpness(inputs.observe(psf_supersampling=1)[0], hints)}
        for factor in range(2, _MOST_SUPERSAMPLING + 1):
            if not trials[factor - 1] > (_TOO_SHARP if factor == 2 else _USUAL_SHARPNESS):
                break
            finer = inputs.observe(psf_supersampling=factor, psf_effective=False)[0]
            trials[factor] = _sharpness(finer, hints)
        if (
            factor := min(trials, key=lambda n: abs(math.log(trials[n] / _USUAL_SHARPNESS)))
        ) != assumed:
            inputs, observation = complete_inputs(
                {**given, "psf_supersampling": factor}, inputs.frame
            )
            source = "the width of the quasar's images, against the PSF's"
            inputs.add("psf_supersampling", factor, source)
    files = inputs.observe()[1]
    if extension := files.opened["psf"].companions.get("psf_variance"):
        name = FitsName(files.names["psf"].path, extension)
        inputs.add("psf_variance", str(name), f"{name.path.name}[{extension}]")
    return inputs, observation


def _sharpness(observation: Observation, hints: Hints) -> float:
    """The lesser sharpness of the two brightest peaks, as the sharper may be a cosmic ray."""
    near = near_lens(observation, hints.centre or observation.grid.centre, hints.theta_E)
    return max(float(find_points(near, 3).sharpness[:2].min(initial=10.0)), 0.01)
