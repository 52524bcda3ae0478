"""One image's share of the forward model: its rays, and the light that is drawn on it."""

from dataclasses import dataclass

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
    """One exposure's part of the model at one θ."""

    values: ModelValues
    beta: tuple[Array, Array]  # the x and y at which its rays land in the source plane
    rows: Rows  # its rows of the linear system, with the analytic components' columns
    labels: Array  # the label of the component that each analytic column belongs to
    blocks: list[Block]  # its pixelated lens light, if it has any


class ImageModel:
    """The forward model of one exposure under its layout, for values near `reference`."""

    def __init__(self, exposure: Exposure, layout: Layout, reference: ModelValues) -> None:
        self.exposure, self.rays = exposure, exposure.optics.rays(layout.rays)
        self.layout, self._light = layout, AnalyticLight(exposure, reference)

    def landings(self, values: ModelValues) -> tuple[Array, Array]:
        """The x and y, in arcseconds, at which the exposure's rays meet the source plane."""
        lens, (x, y) = Lens(values.mass), self.rays.shifted(values.shift)
        beta = lens.trace(x, y)
        if not np.isfinite(beta[0].sum() + beta[1].sum()):
            lens.check_finite(x, y)
            raise SolveError("the mass model gives a deflection that is not finite")
        return beta

    def at(self, values: ModelValues) -> Traced:
        """Trace the rays and draw the analytic light, for the model of `values`."""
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
        """The layout's priors on the amplitudes, as a matrix R whose RᵀR is their precision.

        It has a column for each entry of `labels`. The result is None if no amplitude has a prior.
        """
        rows = []
        for label, root in self.layout.amplitude_priors.items():
            selection = np.eye(labels.size)[labels == label]
            if root.shape != (len(selection), len(selection)):
                raise InputError(f"the pilot fit is of another {label}, or is damaged")
            rows.append(root @ selection)
        return np.vstack(rows) if rows else None
