"""What the search has made of one image: all that a starter job and its preview need."""

from dataclasses import dataclass
from typing import NamedTuple

from slit_hpc.model.arrays import Array
from slit_hpc.model.components import Component
from slit_hpc.model.grid import Point
from slit_hpc.model.job_tables import SearchRecord
from slit_hpc.search.arcs import Arcs
from slit_hpc.search.footprint import Oval, reach


class Hints(NamedTuple):
    """What the user has said of the lens, in arcseconds. None leaves a thing to be found."""

    centre: Point | None = None
    theta_E: float | None = None
    lens_light: bool | None = None
    roles: tuple[tuple[float, float, str], ...] = ()  # the x, y and role of objects


@dataclass(frozen=True, eq=False)
class FirstLook:
    """The lens, the foreground light and the pixels to fit, in one band.

    Attributes:
        arcs: The cleaned view. Its galaxies are the main one, and then any that are modelled.
        masses: The job's mass components, by the labels of `MassModel`.
        lensed: A model of all the images of the source, on the view.
        centre: The x and y of the lens galaxy, or of the main mass if no galaxy shows.
        usable: The pixels of the whole image that may be fitted.
        fitted: The regions whose usable pixels are fitted.
        cores: The galaxies' nuclei, which are left out.
        masked: The numbers of cosmic rays and of neighbours that are masked.
        points: The images of a quasar.
    """

    arcs: Arcs
    masses: dict[int | str, Component]
    lensed: Array
    centre: Point
    record: SearchRecord
    usable: Array
    fitted: list[Oval]
    cores: list[Oval]
    masked: tuple[int, int]
    points: tuple[Point, ...] = ()

    @property
    def theta_E(self) -> float:
        """The Einstein radius of the whole lens, in arcseconds."""
        return self.record.theta_E

    @property
    def mask_radius(self) -> float:
        """The furthest that a fitted pixel lies from the centre, in arcseconds."""
        return reach(self.fitted, self.centre)
