"""The settings of the hybrid procedure."""

from dataclasses import dataclass

from slit_hpc.errors import InputError

_HIGHEST_ORDER = 20  # which has 231 shapelets


@dataclass(frozen=True)
class Settings:
    """A refinement's options. The default target and order are those of Galan et al. (2021)."""

    target: float = 1.1  # the reduced χ² over a component's images above which its order rises
    max_order: int = 14  # the highest order of the shapelets
    contrast: float = 0.1  # the weakest peak that counts, relative to the strongest
    max_components: int = 5  # the most peaks that get a component

    def __post_init__(self) -> None:
        for flag, value, highest in (
            ("--max-order", self.max_order, _HIGHEST_ORDER),
            ("--contrast", self.contrast, 1),
        ):
            if not 0 <= value <= highest:
                raise InputError(f"{flag} is {value:g}; allowed: 0 to {highest}")
