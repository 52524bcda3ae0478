"""Turning a solution of the linear system into the pictures of a reconstruction."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy  # which loads ndimage on first use

from slit_hpc.inversion.exposure import MEAN
from slit_hpc.inversion.system import Solution, Unknowns
from slit_hpc.likelihood.forward import LinearModel
from slit_hpc.likelihood.galaxy_base import BASE
from slit_hpc.likelihood.galaxy_light import OFFSET
from slit_hpc.model.arrays import Array
from slit_hpc.model.components import Address
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ComponentValues
from slit_hpc.model.reconstruction import BandFit, FittedMultipoles, Reconstruction
from slit_hpc.operators.mesh import Mesh
from slit_hpc.operators.rays import Rays
from slit_hpc.profiles.multipole_terms import MULTIPOLES
from slit_hpc.profiles.registry import lookup

_POINTS_AT_ONCE = 2**16  # at which an analytic source is evaluated, to bound the memory


def assemble(linear_model: LinearModel, solution: Solution) -> list[BandFit]:
    """The fit of each exposure: its source, its model, its residuals and each kind of light."""
    shared = linear_model.system.shared_amplitudes(solution.unknowns)
    return [
        _of_image(linear_model, name, solution.unknowns, shared) for name in linear_model.images
    ]


def _of_image(linear_model: LinearModel, name: str, unknowns: Unknowns, shared: Array) -> BandFit:
    """One exposure's pictures, given the solved pixels and the shared multipoles' amplitudes.

    The amplitudes that the solve had eliminated or marginalised are recovered here, and their light
    is added to the model.
    """
    traced, (grid, mesh) = linear_model.images[name], linear_model.grids[name]
    rows, labels, exposure = traced.rows, traced.labels, traced.rows.exposure
    parts: dict[str, Array] = {}
    for block in linear_model.system.blocks.values():
        if block.shows_in(exposure):
            image = block.forward(exposure, unknowns[block.name])
            parts[block.group] = parts.get(block.group, 0) + image
    if exposure.shared:
        image = np.tensordot(shared, exposure.shared.images, 1)
        parts["source_light"] = parts.get("source_light", 0) + image
    nothing = np.zeros(exposure.shape)
    fitted = rows.amplitudes(sum(parts.values(), nothing))
    amplitudes = {str(label): fitted[labels == label] for label in labels}
    for label, values in amplitudes.items():
        assert rows.columns is not None
        group = Address.of(label).group
        image = np.tensordot(values, rows.columns[labels == label], 1)
        parts[group] = parts.get(group, 0) + image
    model = sum(parts.values(), nothing)
    residual = exposure.image - rows.moved - model
    departures, of_points, corrections = exposure.departures(residual)
    multipoles = shared
    if exposure.systematics:
        added = corrections + exposure.mean_error
        parts["source_light"] = parts.get("source_light", 0) + added
        model, residual = model + added, residual - corrections
        if MULTIPOLES in exposure.systematics:
            multipoles = _multipole_amplitudes(exposure.systematics, added)
    if fixed := exposure.fixed_light:
        light = fixed.image + rows.moved + departures
        parts["lens_light"] = parts.get("lens_light", 0) + light
        model, residual = model + light, residual - departures
        fluxes = {k: flux for k, flux in fixed.fluxes.items() if k not in (OFFSET, BASE)}
        amplitudes |= {k: np.atleast_1d(flux) for k, flux in fluxes.items()}
    if points := exposure.point_light:
        parts["point_source"] = parts.get("point_source", 0) + points.image + of_points
        model, residual = model + points.image + of_points, residual - of_points
    white = exposure.whitening.of_noise(residual)
    whole = {group: exposure.embed(image) for group, image in parts.items()}
    lensed = linear_model.system.source_in(exposure)
    nodes = lensed.gains[name] * unknowns[lensed.name] if lensed else np.empty((0, 0))
    source = _Source(grid, mesh, nodes, traced.values.source_light, amplitudes)
    fitted_multipoles = None
    if multipoles.size:
        terms, grids = linear_model.with_multipoles(multipoles)
        fitted_multipoles = FittedMultipoles(
            terms, replace(source, grid=grids[name].shifted(traced.values.offset))
        )
    return BandFit(
        source=source.on_grid(),
        source_grid=grid,
        model=exposure.embed(model),
        residual=exposure.embed(residual / exposure.noise * exposure.mask),
        chi2_nu=float(np.square(white).sum(dtype=float) / exposure.whitening.expected_chi2),
        lensed_source=whole.get("source_light", exposure.embed(nothing)),
        lens_light=whole.get("lens_light"),
        point_sources=whole.get("point_source"),
        amplitudes=amplitudes,
        detail=source,
        offset=traced.values.shift,
        quasar=points.fit if points else None,
        multipoles=fitted_multipoles,
    )


def _multipole_amplitudes(systematics: Mapping[str, Array], added: Array) -> Array:
    """The multipoles' amplitudes in `added`, an image that sums all the systematics' patterns."""
    others = (stack for cause, stack in systematics.items() if cause not in (MULTIPOLES, MEAN))
    patterns = np.concatenate([systematics[MULTIPOLES], *others], dtype=float)
    amplitudes = np.linalg.lstsq(patterns.reshape(len(patterns), -1).T, added.ravel(), 1e-6)[0]
    return amplitudes[: len(systematics[MULTIPOLES])]


def of_job(job: Job, fits: Sequence[BandFit]) -> Reconstruction:
    """A job's reconstruction, from the fit of each of its images."""
    return Reconstruction.of({band.name: fit for band, fit in zip(job.images, fits, strict=True)})


@dataclass(frozen=True, eq=False)
class _Source:
    """The source's brightness at any position: the pixelated source plus the analytic ones.

    Shapelets can take that sum below zero, so it is clipped there.
    """

    grid: PixelGrid
    mesh: Mesh
    nodes: Array  # the brightness at the mesh's nodes; empty without a pixelated source
    lights: Sequence[ComponentValues]
    amplitudes: dict[str, Array]

    def on_grid(self) -> Array:
        """The mean brightness in each pixel of the regular source grid."""
        source = np.zeros(self.grid.shape)
        if self.nodes.size:
            source += self.mesh.to_grid(self.nodes)
        if self.lights:
            rays = Rays.regular(self.grid, 2)
            source += rays.average(self._analytic(rays.x, rays.y))
        return np.maximum(source, 0)

    def __call__(self, x: Array, y: Array) -> Array:
        shape = np.shape(x)
        x, y = (np.array(c, float).ravel() for c in (x, y))
        source = self._analytic(x, y)
        if self.nodes.size:
            where = self.mesh.locate(self.grid, x, y)[::-1]
            source += scipy.ndimage.map_coordinates(
                self.nodes, where, order=1, mode="grid-constant"
            )
        return np.maximum(source, 0).reshape(shape)

    def _analytic(self, x: Array, y: Array) -> Array:
        source = np.zeros(x.size)
        for label, profile, values in self.lights:
            draw = lookup("source_light", profile).function
            for start in range(0, x.size, _POINTS_AT_ONCE):
                part = slice(start, start + _POINTS_AT_ONCE)
                source[part] += self.amplitudes[label] @ draw(x[part], y[part], **values)
        return source
