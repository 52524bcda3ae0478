"""A first split of the image into foreground and arcs, before any source is known."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slit_hpc.fit.light.gaussian_prior import smooth_prior
from slit_hpc.inversion.amplitudes import non_negative_amplitudes
from slit_hpc.inversion.exposure import Exposure, Exposures
from slit_hpc.inversion.solvers import solver_of
from slit_hpc.likelihood.image_model import ImageModel
from slit_hpc.likelihood.source_grid.layout import plan_fixed
from slit_hpc.model.arrays import Array
from slit_hpc.model.components import Address
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.profiles.registry import lookup

_DIFFERENCE_STEP = 0.01  # of a prior's width, for finite differences
_LEAST_GAIN = 1e-3  # the share of the misfit that a step must remove for the fit to go on
_MOST_STEPS = 8  # of the fit of the lens light's shapes
_CONCENTRIC_GAUSSIANS = "MULTI_GAUSSIAN_ELLIPSE"  # the profile whose amplitudes get a prior


class Foreground(NamedTuple):
    """Images of the light that is not the arcs': the lens light and the point sources."""

    lens_light: Array
    point_sources: Array
    priors: Callable[[], Mapping[str, Array]] = dict  # makes `Layout.amplitude_priors`

    @property
    def image(self) -> Array:
        return self.lens_light + self.point_sources


def foreground(job: Job, exposure: Exposure, theta: Array) -> Foreground:
    """The analytic lens light and point sources that best fit the exposure with no source.

    Their amplitudes are held non-negative, so that they cannot draw a ring and take the arcs.
    """
    nothing = Foreground(np.zeros(exposure.shape), np.zeros(exposure.shape))
    values = ParameterSpace(job).values(theta, exposure.name)
    drawn = (lookup("lens_light", s.profile).function for s in values.lens_light)
    if not (any(drawn) or values.point_source):
        return nothing
    job = replace(job, source=replace(job.source, rays=None))
    model = ImageModel(exposure, plan_fixed(job, exposure, theta, 1, 1), values).at(values)
    if (columns := model.rows.columns) is None:
        return nothing
    design = np.array([exposure.whitening.forward(column).ravel() for column in columns], float)
    amplitudes = non_negative_amplitudes(design, data := exposure.white_data.ravel())
    groups = np.array([Address.of(label).group for label in model.labels])
    galaxy, points = (
        np.tensordot(amplitudes * (groups == group), columns, 1)
        for group in ("lens_light", "point_source")
    )

    def priors() -> dict[str, Array]:
        # The fit to the image's negative finds a galaxy that was subtracted too well.
        norms = np.linalg.norm(design, axis=1)
        signals = (amplitudes + non_negative_amplitudes(design, -data)) * norms
        return {
            label: smooth_prior(signals[columns_of_label]) * norms[columns_of_label]
            for label, profile, _ in model.values.lens_light
            if profile == _CONCENTRIC_GAUSSIANS
            and (columns_of_label := model.labels == label).any()
        }

    return Foreground(galaxy, points, priors if solver_of(job.source).pixelated_source else dict)


def fit_lens_light(job: Job, exposures: Exposures, theta: Array) -> Array:
    """θ with the lens light's free shapes fitted to the image alone, with the arcs as outliers."""
    from scipy.optimize import least_squares

    space = ParameterSpace(job)
    light = space.select(["lens_light"])

    def whole(shapes: Array) -> Array:
        changed = theta.copy()
        changed[light] = shapes
        return changed

    def misfit(shapes: Array) -> Array:
        residuals = ((e, e.image - foreground(job, e, whole(shapes)).image) for e in exposures)
        return np.concatenate([(image / e.noise)[e.mask] for e, image in residuals])

    # The unknowns start at 1, so that scipy's relative steps are a share of each prior's width.
    start, unit = theta[light], space.prior_sd[light]
    result = least_squares(
        lambda u: misfit(start + (u - 1) * unit),
        np.ones(start.size),
        bounds=[1 + (ends[light] - start) / unit for ends in (space.lower, space.upper)],
        loss="soft_l1",
        diff_step=_DIFFERENCE_STEP,
        ftol=_LEAST_GAIN,
        max_nfev=_MOST_STEPS,
    )
    return np.clip(whole(start + (result.x - 1) * unit), space.lower, space.upper)
