"""Warnings about the objects beside a lens that may matter to its model."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from slit_hpc.model.grid import Point
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.search.neighbours import Neighbour

_ARC_RANGE = 1.5  # times the fitted region's radius, within which a foreign arc gets a warning
_LEAST_FLUX_RATIO = 0.03  # over the lens galaxy's flux, for a neighbour to count as a deflector


class NeighbourWarning(NamedTuple):
    """An arc of a second source, or a second galaxy that may deflect the light too."""

    kind: Literal["arc", "galaxy"]
    place: Point  # x and y in arcseconds
    flux_ratio: float = 0.0  # a galaxy's flux over the lens galaxy's
    theta_E: float = 0.0  # arcseconds: the Einstein radius that a galaxy's flux implies

    @property
    def text(self) -> str:
        """The warning as the user reads it."""
        place = f"({self.place[0]:.2f}, {self.place[1]:.2f})"
        if self.kind == "arc":
            return (
                f"An arc at {place} is no image of this source, and is masked. It may be a "
                "second source at another redshift, so the rest of its ring is masked too."
            )
        return (
            f"A second galaxy at {place}, with {self.flux_ratio:.0%} of the lens's light, may "
            f"bend the arcs too. Add an SIS there, with a theta_E near {self.theta_E:.2f}."
        )


def neighbour_warnings(
    neighbours: Sequence[Neighbour], centre: Point, flux: float, theta_E: float, radius: float
) -> list[NeighbourWarning]:
    """The warnings about one band's neighbours.

    The lens lies at `centre`, and its galaxy has that `flux`. Its Einstein radius `theta_E` and
    the `radius` of the fitted region are in arcseconds.
    """
    warnings = []
    for neighbour in neighbours:
        distance = math.dist(neighbour.centre, centre)
        # An isothermal galaxy's θ_E goes as the root of its light (Faber & Jackson 1976).
        share = math.sqrt(max(neighbour.flux, 0) / flux) if flux > 0 else 0.0
        if neighbour.is_arc and distance < _ARC_RANGE * radius:
            warnings.append(NeighbourWarning("arc", neighbour.centre))
        elif (
            share * min(theta_E / distance, 1) ** 2 > SEARCH.perturbing_deflection
            and share**2 > _LEAST_FLUX_RATIO
        ):
            warnings.append(NeighbourWarning("galaxy", neighbour.centre, share**2, share * theta_E))
    return warnings


def without_repeats(by_band: Sequence[Sequence[NeighbourWarning]]) -> list[NeighbourWarning]:
    """The warnings of each kind from the first band that has any, as the bands show one field."""
    kept: list[NeighbourWarning] = []
    for warnings in by_band:
        kinds = {warning.kind for warning in kept}
        kept += [warning for warning in warnings if warning.kind not in kinds]
    return kept
