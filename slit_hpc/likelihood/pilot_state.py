"""What the pilot fit freezes, and its flat form for storage. docs/formats.md lists the arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.inversion.exposure import Exposure, Exposures, SharedPatterns
from slit_hpc.likelihood.adjustment import Adjustment
from slit_hpc.likelihood.source_grid.layout import Layout, Layouts
from slit_hpc.model.arrays import Array, within
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.quasar import QuasarFit
from slit_hpc.operators.mesh import Mesh

VERSION = 4  # of the stored arrays


@dataclass(frozen=True, eq=False)
class PilotState:
    """All that the pilot fit freezes. With θ, it fixes the log-posterior to the last bit."""

    names: tuple[str, ...]  # the free parameters of the job that was fitted
    components: tuple[str, ...]  # that job's outline, with entries such as "mass0 SIE"
    theta: Array  # the best fit
    covariance: Array  # of θ: Laplace's, corrected for the posterior's shape
    layouts: Mapping[str, Layout]  # by exposure
    solver: Mapping[str, Array]  # the solver's own arrays; a block's are named "block.array"
    fluxes: Mapping[str, Mapping[str, Array]]  # of fixed light, by exposure and by component
    periods: Array  # of the parameters that wrap, and 0 for the others
    fallback: str = ""  # why the covariance is in doubt, if it is; no likelihood reads it
    adjustment: Adjustment | None = None  # turns the cost E into -ln L; None leaves E as it is
    # Stacks of patterns whose amplitudes have unit Gaussian priors, by exposure and by cause, such
    # as "psf".
    systematics: Mapping[str, Mapping[str, Array]] = field(default_factory=dict)
    grid_scatter: float = 0.0  # σ by which the best fit moves between grids; no likelihood reads it
    # The multipoles' patterns by exposure, where all exposures share their amplitudes.
    shared: Mapping[str, SharedPatterns] = field(default_factory=dict)
    quasar: Mapping[str, QuasarFit] = field(default_factory=dict)  # as measured in each exposure
    # A lens whose rays match the frame less well than this pays for its determinant.
    least_match: float = 0.0
    # A lens further away than this, in the unit of `Adjustment.edges`, pays for its determinant
    # too, and in full at twice the distance.
    reach: float = 0.0

    @classmethod
    def of(
        cls,
        job: Job,
        exposures: Exposures,
        theta: Array,
        covariance: Array,
        layouts: Layouts,
        solver: Mapping[str, Array],
    ) -> "PilotState":
        """The state of a fit, with the fixed light and the systematics that `exposures` hold."""
        fluxes = {e.name: e.fixed_light.fluxes if e.fixed_light else {} for e in exposures}
        names, periods = tuple(job.free()), ParameterSpace(job).periods
        return replace(
            cls(names, job.outline(), theta, covariance, layouts, solver, fluxes, periods),
            systematics={e.name: e.systematics for e in exposures},
            shared={e.name: e.shared for e in exposures if e.shared},
            quasar={e.name: e.point_light.fit for e in exposures if e.point_light},
        )

    @property
    def layout(self) -> Layout:
        """The layout of the first exposure."""
        return next(iter(self.layouts.values()))

    def systematics_of(self, exposure: str) -> Mapping[str, Array]:
        """One exposure's stacks of systematic patterns, by cause and in a fixed order."""
        return dict(sorted(self.systematics.get(exposure, {}).items()))

    def suits(self, job: Job) -> bool:
        """Whether the job has the components and the free parameters that were fitted."""
        same_images = list(self.layouts) == list(job.bands)
        return same_images and (self.names, self.components) == (tuple(job.free()), job.outline())

    def check(self, exposure: Exposure) -> None:
        """Raise InputError unless the state's arrays are sound and suit the exposure.

        The compiled kernels trust the shapes of their arrays, so this must come first.
        """
        layout, n = self.layouts[exposure.name], self.theta.size
        mesh, rays, shared = layout.mesh, layout.rays, self.shared.get(exposure.name)
        shapes = (
            *((array.shape, exposure.shape) for array in (rays, layout.frame_weight)),
            *((array.shape, (n,)) for array in (self.theta, layout.theta, self.periods)),
            *((s.shape[1:], exposure.shape) for s in self.systematics_of(exposure.name).values()),
            *([(shared.images.shape, (*shared.mean.shape, *exposure.shape))] if shared else []),
            (mesh.rows.shape + mesh.columns.shape, layout.grid.shape),
            (self.covariance.shape + layout.grid.matrix.shape, (n, n, 2, 2)),
        )
        lines = np.concatenate([np.diff(mesh.rows), np.diff(mesh.columns)])
        is_regular = np.all(lines > 0) and layout.grid.matrix.any()
        is_regular &= self.adjustment is None or self.adjustment.suits(n)
        if any(a != b for a, b in shapes) or rays.dtype != np.uint8 or not is_regular:
            raise InputError("the pilot fit is of another image or mask, or is damaged")

    def to_arrays(self) -> dict[str, Array]:
        """The state as plain arrays by name, for storage."""
        arrays = {
            "version": np.array(VERSION),
            "names": np.array(self.names, str),
            "components": np.array(self.components, str),
            "exposures": np.array(list(self.layouts), str),
            "theta": self.theta,
            "covariance": self.covariance,
            "periods": self.periods,
            "fallback": np.array(self.fallback),
            "grid_scatter": np.array(self.grid_scatter),
            "least_match": np.array(self.least_match),
            "reach": np.array(self.reach),
        }
        for exposure, layout in self.layouts.items():
            arrays |= {f"{exposure}.{k}": v for k, v in _layout_arrays(layout).items()}
            arrays |= {f"{exposure}.fluxes.{k}": v for k, v in self.fluxes[exposure].items()}
            stacks = self.systematics_of(exposure).items()
            arrays |= {f"{exposure}.systematics.{k}": v for k, v in stacks}
        for kind, records in ("shared", self.shared), ("quasar", self.quasar):
            for exposure, record in records.items():
                arrays |= {f"{exposure}.{kind}.{k}": v for k, v in record._asdict().items()}
        if self.adjustment:
            arrays |= {f"adjustment.{k}": v for k, v in self.adjustment.arrays().items()}
        return arrays | {f"solver.{k}": np.asarray(v) for k, v in self.solver.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "PilotState":
        """Rebuild a state from what `to_arrays` gave. Another version raises InputError."""
        if (version := arrays["version"]) != VERSION:
            raise InputError(
                f"the stored pilot fit has version {version}, and this release reads 1 to {VERSION}"
            )
        exposures = arrays["exposures"].tolist()
        return cls(
            tuple(arrays["names"].tolist()),
            tuple(arrays["components"].tolist()),
            arrays["theta"],
            arrays["covariance"],
            {name: _layout(within(arrays, name)) for name in exposures},
            within(arrays, "solver"),
            {name: within(arrays, f"{name}.fluxes") for name in exposures},
            arrays["periods"],
            str(arrays["fallback"]),
            Adjustment.of(within(arrays, "adjustment")),
            {name: within(arrays, f"{name}.systematics") for name in exposures},
            float(arrays["grid_scatter"]),
            {
                e: SharedPatterns(**part)
                for e in exposures
                if (part := within(arrays, f"{e}.shared"))
            },
            {e: QuasarFit(**part) for e in exposures if (part := within(arrays, f"{e}.quasar"))},
            float(arrays["least_match"]),
            float(arrays["reach"]),
        )


def _layout_arrays(layout: Layout) -> dict[str, Array]:
    return {
        "reference": layout.theta,
        "grid_shape": np.array(layout.grid.shape),
        "grid_matrix": layout.grid.matrix,
        "grid_centre": np.array(layout.grid.centre),
        "mesh_rows": layout.mesh.rows,
        "mesh_columns": layout.mesh.columns,
        "rays": layout.rays,
        "frame_weight": layout.frame_weight,
        **{f"amplitude_priors.{k}": v for k, v in layout.amplitude_priors.items()},
    }


def _layout(arrays: Mapping[str, Array]) -> Layout:
    (rows, columns), (x, y) = arrays["grid_shape"].tolist(), arrays["grid_centre"].tolist()
    return Layout(
        arrays["reference"],
        PixelGrid((rows, columns), arrays["grid_matrix"], (x, y)),
        Mesh(arrays["mesh_rows"], arrays["mesh_columns"]),
        arrays["rays"],
        arrays["frame_weight"],
        within(arrays, "amplitude_priors"),
    )
