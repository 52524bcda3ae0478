"""From θ to the linear system: trace the rays, place the grids, draw the analytic components."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from slit_hpc.inversion.blocks import Block, LensedSource
from slit_hpc.inversion.exposure import Exposures, by_source
from slit_hpc.inversion.host_prior import HostBase
from slit_hpc.inversion.solvers import solver_of
from slit_hpc.inversion.starlet_prior import default_scales
from slit_hpc.inversion.system import LinearSystem
from slit_hpc.kernels.compiled import keep_freed_memory
from slit_hpc.likelihood.astrometry import Astrometry
from slit_hpc.likelihood.image_model import ImageModel, Traced
from slit_hpc.likelihood.source_grid.frame import MovingFrame
from slit_hpc.likelihood.source_grid.layout import Layouts
from slit_hpc.model.arrays import Array, joined
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ComponentValues, ModelValues, ParameterSpace
from slit_hpc.operators.lensing import Lensing
from slit_hpc.operators.mesh import Mesh
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.multipole_terms import multipoles_at


@dataclass(frozen=True, eq=False)
class LinearModel:
    """The model at one θ, which is linear in all other unknowns.

    Besides the linear system, it holds what is needed to turn a solution into pictures.
    """

    system: LinearSystem
    images: Mapping[str, Traced]  # by exposure
    # By exposure, the grid and the mesh of its source, in the true source plane.
    grids: Mapping[str, tuple[PixelGrid, Mesh]]
    # How well the rays match the sources' frames, up to 1 (see `MovingFrame.fit`). Sources with
    # bright arcs count most.
    match: float
    # Given the multipoles' amplitudes, returns them as mass components, with each exposure's source
    # grid under the lens that includes them.
    with_multipoles: Callable[[Array], tuple[tuple[ComponentValues, ...], Mapping[str, PixelGrid]]]


class ForwardModel:
    """The model of some or all of a job's images in frozen layouts (Galan et al. 2021, Eq. 2)."""

    def __init__(self, job: Job, exposures: Exposures, layouts: Layouts) -> None:
        keep_freed_memory()
        self.job, self.exposures, self.space = job, exposures, ParameterSpace(job)
        self.images = {}
        for exposure in exposures:
            layout = layouts[exposure.name]
            reference = self.space.values(layout.theta, exposure.name)
            self.images[exposure.name] = ImageModel(exposure, layout, reference)
        self.layouts = {name: image.layout for name, image in self.images.items()}
        self._planes = [
            _SourcePlane(job, self.space, [self.images[exposure.name] for exposure in group])
            for group in by_source(job, exposures)
        ]
        self._weight = sum(plane.weight for plane in self._planes) or 1.0
        self.astrometry = Astrometry.of(job, exposures)
        grams = [e.white_shared @ e.white_shared.T for e in exposures if e.shared]
        self._multipole_gram = np.sum(grams, axis=0) if grams else None

    def at(self, theta: Array, extra: ComponentValues | None = None) -> LinearModel:
        """The linear model at θ, with the mass component `extra` added to the lens if given."""
        images = {}
        for name, image in self.images.items():
            values = self.space.values(theta, name)
            images[name] = image.at(
                replace(values, mass=(*values.mass, extra)) if extra else values
            )
        blocks: list[Block] = []
        grids: dict[str, tuple[PixelGrid, Mesh]] = {}
        mismatch = 0.0
        for plane in self._planes:
            traced = [images[name] for name in plane.names]
            grid, match = plane.fit(traced, not extra and np.array_equal(theta, plane.layout.theta))
            mismatch += (1 - match) * plane.weight / self._weight
            grids |= dict.fromkeys(plane.names, (grid, plane.layout.mesh))
            blocks += [plane.source(traced, grid)] if plane.has_source else []
            blocks += [block for image in traced for block in image.blocks]
        constraint = (
            self.astrometry.constraint(theta, self._multipole_gram) if self.astrometry else None
        )
        system = LinearSystem([image.rows for image in images.values()], blocks, constraint)
        return LinearModel(
            system, images, grids, 1 - mismatch, partial(self._with_multipoles, theta)
        )

    def system(self, theta: Array) -> LinearSystem:
        """The linear system at θ, whose minimum is E(θ)."""
        return self.at(theta).system

    def grids_under(
        self, other: ParameterSpace, theta: Array
    ) -> tuple[dict[str, PixelGrid], float]:
        """Each exposure's source grid under another job's lens, and the worst match to a frame.

        `theta` holds the parameters of that job, whose space is `other`.
        """
        return self._following({name: other.values(theta, name) for name in self.images})

    def _with_multipoles(
        self, theta: Array, amplitudes: Array
    ) -> tuple[tuple[ComponentValues, ...], Mapping[str, PixelGrid]]:
        """The multipoles of those amplitudes, and the source grids once they join the lens θ."""
        terms = multipoles_at(self.job, Lens.at(self.space, theta), amplitudes)
        values = {name: self.space.values(theta, name) for name in self.images}
        whole = {
            name: replace(smooth, mass=(*smooth.mass, *terms)) for name, smooth in values.items()
        }
        return terms, self._following(whole)[0]

    def _following(self, values: Mapping[str, ModelValues]) -> tuple[dict[str, PixelGrid], float]:
        """Each exposure's source grid under the lens of `values`, and the worst match."""
        grids, worst = dict[str, PixelGrid](), 1.0
        for plane in self._planes:
            betas = [self.images[name].landings(values[name]) for name in plane.names]
            grid, match = plane.following(betas)
            grids, worst = grids | dict.fromkeys(plane.names, grid), min(worst, match)
        return grids, worst


class _SourcePlane:
    """One source, and the exposures that show it. Its brightness is in the first one's unit."""

    def __init__(self, job: Job, space: ParameterSpace, images: Sequence[ImageModel]) -> None:
        self._settings, self._space, self._images = job.source, space, images
        self.names, self.layout = [image.exposure.name for image in images], images[0].layout
        self.has_source = solver_of(job.source).pixelated_source
        self._moves = self.has_source and self.layout.frame_weight.any()
        self.weight = sum(float(image.layout.frame_weight.sum()) for image in images)
        pixel, bands = images[0].exposure.grid.pixel_scale, job.bands
        self._gains = {
            e.name: bands[e.name].settings.flux_scale * (e.grid.pixel_scale / pixel) ** 2
            for e in (image.exposure for image in images)
        }

    def fit(self, traced: Sequence[Traced], at_rest: bool) -> tuple[PixelGrid, float]:
        """The source grid for these traced rays, and how well they match the frame.

        `at_rest` says that the lens is the layout's reference, for which the grid is known.
        """
        grid, match = self.layout.grid, 1.0
        if not at_rest:
            grid, match = self.following([image.beta for image in traced])
        return grid.shifted(traced[0].values.offset), match

    def following(self, betas: Sequence[tuple[Array, Array]]) -> tuple[PixelGrid, float]:
        """The grid that follows each exposure's landing points, and their match to the frame.

        The job's offset of the source grid is not yet added.
        """
        return self._frame.fit(*_joined_landings(betas)) if self._moves else (self.layout.grid, 1.0)

    def source(self, traced: Sequence[Traced], grid: PixelGrid) -> LensedSource:
        """The source's block of the linear system, with a lensing operator for each exposure."""
        mesh, owner, lensing = self.layout.mesh, self._images[0].exposure, {}
        for name, image, at in zip(self.names, self._images, traced, strict=True):
            column, row = mesh.locate(grid, *at.beta, owner.dtype)
            lensing[name] = Lensing(
                image.rays, column, row, mesh.shape, self._settings.interpolation, owner.dtype
            )
        name = f"{owner.prefix}source"
        return LensedSource(lensing, self._n_scales, name, self._gains, self._host)

    @cached_property
    def _host(self) -> HostBase | None:
        """The smooth base around a quasar, where the reference lens puts it. None without one."""
        exposure, layout = self._images[0].exposure, self.layout
        if not exposure.point_light:
            return None
        values = self._space.values(layout.theta, exposure.name)
        beta = Lens(values.mass).trace(*(exposure.point_light.fit.positions + values.shift).T)
        column, row = layout.grid.to_pixel(*np.mean(beta, axis=1))
        columns, rows = layout.grid.to_pixel(*layout.mesh.nodes(layout.grid))
        scale = layout.grid.pixel_scale / exposure.grid.pixel_scale
        down, across = scale * (rows[:, 0] - row), scale * (columns[0] - column)
        return HostBase.around(down, across, exposure.dtype)

    @cached_property
    def _frame(self) -> MovingFrame:
        betas, weights = [], []
        for name, image in zip(self.names, self._images, strict=True):
            betas.append(image.landings(self._space.values(self.layout.theta, name)))
            weight = image.exposure.optics.repeated(image.layout.frame_weight).ravel()
            weights.append(weight[image.rays.pixel] * image.rays.weight)
        return MovingFrame(self.layout.grid, _joined_landings(betas), joined(weights))

    @cached_property
    def _n_scales(self) -> int:
        """The number of starlet scales of the source.

        The grid's size depends on the lens, and one more scale would make the prior jump. So the
        number follows the image's size, within one of what the grid would give.
        """
        settings, grid, exposure = self._settings, self.layout.grid, self._images[0].exposure
        most = default_scales(grid.shape)
        if settings.n_scales or settings.size or not self._moves:
            return settings.n_scales or most
        side = round(min(exposure.shape) / 2 * exposure.grid.pixel_scale / grid.pixel_scale)
        return int(np.clip(default_scales((side, side)), most - 1, most + 1))


def _joined_landings(betas: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    return joined([beta[0] for beta in betas]), joined([beta[1] for beta in betas])
