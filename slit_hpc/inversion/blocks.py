"""Groups of linear unknowns. Each is a term of the data model, Galan et al. (2021), Eq. 6."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TypeVar

from slit_hpc.inversion.exposure import Exposure
from slit_hpc.inversion.priors import Prior
from slit_hpc.inversion.starlet_prior import LENS_LIGHT_RULE, SOURCE_RULE, StarletPrior
from slit_hpc.model.arrays import Array
from slit_hpc.model.parameters import ComponentValues
from slit_hpc.operators.lensing import Lensing


class Block(ABC):
    """Unknowns of one `shape`, with their prior and the image that they make, at one θ."""

    name: str  # its key in a solution and in the pilot state
    group: str  # the kind of light that it counts as in pictures, such as "lens_light"
    shape: tuple[int, ...]
    prior: Prior

    @abstractmethod
    def shows_in(self, exposure: Exposure) -> bool:
        """Whether it adds any light to that exposure."""

    @abstractmethod
    def forward(self, exposure: Exposure, x: Array) -> Array:
        """Its light on the exposure's pixels, with the PSF. The result must not be changed."""

    @abstractmethod
    def add_adjoint(self, exposure: Exposure, image: Array, total: Array) -> None:
        """Add the transpose of `forward`, applied to `image`, to `total`."""


class LensedSource(Block):
    """H F s: source pixels, seen through the lensing operator of each exposure that is named."""

    group = "source_light"

    def __init__(
        self,
        lensing: Mapping[str, Lensing],
        n_scales: int,
        name: str = "source",
        gains: Mapping[str, float] | None = None,
    ) -> None:
        """`gains` take its unit to each exposure's, and are 1 by default."""
        self.name, self.lensing = name, lensing
        self.gains = {**dict.fromkeys(lensing, 1.0), **(gains or {})}
        self.shape = next(iter(lensing.values())).source_shape
        self.prior = StarletPrior(n_scales, SOURCE_RULE)

    def shows_in(self, exposure: Exposure) -> bool:
        return exposure.name in self.lensing

    def forward(self, exposure: Exposure, x: Array) -> Array:
        return exposure.optics.forward(self.sky(exposure, x))

    def add_adjoint(self, exposure: Exposure, image: Array, total: Array) -> None:
        sky = self._in_unit_of(exposure, exposure.optics.adjoint(image))
        self.lensing[exposure.name].add_adjoint(sky, total)

    def sky(self, exposure: Exposure, x: Array) -> Array:
        """F s: its light on the exposure's subpixels, before the PSF."""
        return self._in_unit_of(exposure, self.lensing[exposure.name].forward(x))

    def _in_unit_of(self, exposure: Exposure, sky: Array) -> Array:
        return sky if (gain := self.gains[exposure.name]) == 1 else gain * sky


class LensLightBlock(Block):
    """What a `[[lens_light]]` table of a job adds to one exposure. See `block_for`."""

    group = "lens_light"
    on_galaxy_base = False  # whether a smooth galaxy should be fitted underneath

    def __init__(self, setting: ComponentValues, exposure: Exposure) -> None:
        self.name, self._exposure = exposure.prefix + setting.label, exposure.name

    def shows_in(self, exposure: Exposure) -> bool:
        return exposure.name == self._exposure


LENS_LIGHT_BLOCKS: dict[str, type[LensLightBlock]] = {}
B = TypeVar("B", bound=type[LensLightBlock])


def block_for(profile: str) -> Callable[[B], B]:
    """Decorate the block of a lens-light profile that is registered with no function."""

    def register(block: B) -> B:
        LENS_LIGHT_BLOCKS[profile] = block
        return block

    return register


@block_for("STARLETS")
class PixelatedLight(LensLightBlock):
    """g: the lens galaxy's light in each image pixel, as blurred by the PSF."""

    on_galaxy_base = True
    prior: StarletPrior

    def __init__(self, setting: ComponentValues, exposure: Exposure) -> None:
        super().__init__(setting, exposure)
        self.name, self.shape = f"{exposure.prefix}lens_light", exposure.shape  # at most one
        self.prior = StarletPrior(int(setting.values["n_scales"]), LENS_LIGHT_RULE)

    def forward(self, exposure: Exposure, x: Array) -> Array:
        return x

    def add_adjoint(self, exposure: Exposure, image: Array, total: Array) -> None:
        total += image
