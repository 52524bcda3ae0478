"""One image's share of the forward model: its rays, and the light that is drawn on it."""

from dataclasses import dataclass, replace

import numpy as np

from slit_hpc.errors import InputError, SolveError
from slit_hpc.inversion.blocks import LENS_LIGHT_BLOCKS, Block
from slit_hpc.inversion.exposure import Exposure
from slit_hpc.inversion.system import Rows
from slit_hpc.likelihood.analytic_light import AnalyticLight
from slit_hpc.likelihood.source_grid.layout import Layout
from slit_hpc.model.arrays import Array
from slit_hpc.model.parameters import ModelValues
from slit_hpc.profiles.lens import Lens


@dataclass(frozen=True, eq=False)
class Traced:
    """An image at one θ."""

    values: ModelValues
    beta: tuple[Array, Array]  # where its rays land
    rows: Rows
    labels: Array  # the component of each analytic column
    blocks: list[Block]  # of its lens light


class ImageModel:
    """An exposure under its layout, near the values `reference`."""

    def __init__(
        self, exposure: Exposure, layout: Layout, reference: ModelValues, galaxy_base: bool
    ) -> None:
        self.exposure, self.rays = exposure, exposure.optics.rays(layout.rays)
        self._light = AnalyticLight(exposure, reference, galaxy_base, layout.galaxy_shape)
        self.layout = replace(layout, galaxy_shape=self._light.galaxy_shape)

    def landings(self, values: ModelValues) -> tuple[Array, Array]:
        """Where its rays meet the source plane."""
        lens, (x, y) = Lens(values.mass), self.rays.shifted(values.shift)
        beta = lens.trace(x, y)
        if not np.isfinite(beta[0].sum() + beta[1].sum()):
            lens.check_finite(x, y)
            raise SolveError("the mass model gives a deflection that is not finite")
        return beta

    def at(self, values: ModelValues) -> Traced:
        """All of it that depends on θ."""
        beta = self.landings(values)
        blocks: list[Block] = [
            LENS_LIGHT_BLOCKS[setting.profile](setting, self.exposure)
            for setting in values.lens_light
            if setting.profile in LENS_LIGHT_BLOCKS
        ]
        stacks = self._light.draw(values, self.rays, beta)
        labels = np.array([label for label, stack in stacks.items() for _ in stack], str)
        columns = np.concatenate(list(stacks.values())) if labels.size else None
        fixed = self.exposure.fixed_light
        moved = fixed.change_at(values.shift) if fixed else None
        rows = Rows(self.exposure, columns, self._priors(labels), moved)
        return Traced(values, beta, rows, labels, blocks)

    def _priors(self, labels: Array) -> Array | None:
        """The layout's, with a column for each amplitude."""
        rows = []
        for label, root in self.layout.amplitude_priors.items():
            own = np.eye(labels.size)[labels == label]
            if root.shape != (len(own), len(own)):
                raise InputError(f"the pilot fit is of another {label}, or is damaged")
            rows.append(root @ own)
        return np.vstack(rows) if rows else None
