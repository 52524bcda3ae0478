"""Blocks: groups of linear unknowns, such as the source's pixels.

Each block is one term of the data model of Galan et al. (2021), Eq. 6.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TypeVar

from slit_hpc.inversion.exposure import Exposure
from slit_hpc.inversion.host_prior import HostBase, HostPrior
from slit_hpc.inversion.priors import Prior
from slit_hpc.inversion.starlet_prior import StarletPrior
from slit_hpc.model.arrays import Array
from slit_hpc.model.parameters import ComponentValues
from slit_hpc.model.settings.solver import SOLVER
from slit_hpc.operators.lensing import Lensing


class Block(ABC):
    """A group of unknowns with its prior, and the light that it adds to each image at one lens.

    Attributes:
        name: Its key in a solution and in the pilot state.
        group: The kind of light that it counts as in pictures, such as "lens_light".
        shape: The shape of its array of unknowns.
        prior: The prior on those unknowns.
    """

    name: str
    group: str
    shape: tuple[int, ...]
    prior: Prior

    @abstractmethod
    def shows_in(self, exposure: Exposure) -> bool:
        """Whether the block adds any light to an exposure."""

    @abstractmethod
    def forward(self, exposure: Exposure, x: Array) -> Array:
        """The light of the unknowns `x` on the exposure's pixels, with the PSF.

        The caller must not change the result, which may be `x` itself.
        """

    @abstractmethod
    def add_adjoint(self, exposure: Exposure, image: Array, total: Array) -> None:
        """Add the transpose of `forward`, applied to `image`, to `total`."""


class LensedSource(Block):
    """The source's pixels s, which add the light H F s to each exposure that shows them."""

    group = "source_light"

    def __init__(
        self,
        lensing: Mapping[str, Lensing],
        n_scales: int,
        name: str = "source",
        gains: Mapping[str, float] | None = None,
        host: HostBase | None = None,
    ) -> None:
        """`lensing` has the operator F for each of those exposures, by name.

        `gains` convert the source's unit to each exposure's, and are 1 by default. `host` is the
        smooth base of a source that is a quasar's host galaxy.
        """
        self.name, self.lensing = name, lensing
        self.gains = {**dict.fromkeys(lensing, 1.0), **(gains or {})}
        self.shape = next(iter(lensing.values())).source_shape
        rule = SOLVER.source_prior
        self.prior = HostPrior(n_scales, rule, host) if host else StarletPrior(n_scales, rule)

    def shows_in(self, exposure: Exposure) -> bool:
        return exposure.name in self.lensing

    def forward(self, exposure: Exposure, x: Array) -> Array:
        return exposure.optics.forward(self.sky(exposure, x))

    def add_adjoint(self, exposure: Exposure, image: Array, total: Array) -> None:
        sky = self._in_unit_of(exposure, exposure.optics.adjoint(image))
        self.lensing[exposure.name].add_adjoint(sky, total)

    def sky(self, exposure: Exposure, x: Array) -> Array:
        """The lensed source F s on the exposure's subpixels, before the PSF."""
        return self._in_unit_of(exposure, self.lensing[exposure.name].forward(x))

    def _in_unit_of(self, exposure: Exposure, sky: Array) -> Array:
        return sky if (gain := self.gains[exposure.name]) == 1 else gain * sky


class LensLightBlock(Block):
    """The unknowns that a `[[lens_light]]` table adds to one exposure. See `block_for`."""

    group = "lens_light"
    on_galaxy_base = False  # whether a smooth galaxy should be fitted underneath

    def __init__(self, setting: ComponentValues, exposure: Exposure) -> None:
        self.name, self._exposure = exposure.prefix + setting.label, exposure.name

    def shows_in(self, exposure: Exposure) -> bool:
        return exposure.name == self._exposure


LENS_LIGHT_BLOCKS: dict[str, type[LensLightBlock]] = {}
B = TypeVar("B", bound=type[LensLightBlock])


def block_for(profile: str) -> Callable[[B], B]:
    """Register the decorated class as the block of a lens-light profile that has no function."""

    def register(block: B) -> B:
        LENS_LIGHT_BLOCKS[profile] = block
        return block

    return register


@block_for("STARLETS")
class PixelatedLight(LensLightBlock):
    """The lens galaxy's light g in each image pixel, as it is after the PSF has blurred it."""

    on_galaxy_base = True
    prior: StarletPrior

    def __init__(self, setting: ComponentValues, exposure: Exposure) -> None:
        super().__init__(setting, exposure)
        self.name, self.shape = f"{exposure.prefix}lens_light", exposure.shape  # at most one
        self.prior = StarletPrior(int(setting.values["n_scales"]), SOLVER.lens_light_prior)

    def forward(self, exposure: Exposure, x: Array) -> Array:
        return x

    def add_adjoint(self, exposure: Exposure, image: Array, total: Array) -> None:
        total += image
