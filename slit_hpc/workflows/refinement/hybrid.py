"""The hybrid procedure of Galan et al. (2021), which turns a starlet source into analytic parts.

1. The lens is fitted with a starlet source, and the peaks of that source are found.
2. A Sérsic ellipse and shapelets, with one centre, are put on each peak.
3. Their shapes are fitted at that lens. Each component's reduced χ² is taken over its images: the
   bright pixels of the arcs whose rays land nearer to its peak than to any other. Where it is above
   the target, the shapelets' order is raised. This is repeated until no order changes.
4. The lens, the source, the analytic lens light and the point sources are fitted together.
"""

import logging
import math
from dataclasses import replace

import numpy as np

from slit_hpc.fit.analytic_fit import AnalyticFit
from slit_hpc.inversion.exposure import Exposures, exposures_of
from slit_hpc.inversion.reweighted import Analytic
from slit_hpc.likelihood.quasar_light import without_quasar
from slit_hpc.model.arrays import Array
from slit_hpc.model.components import GRID_GROUP, GROUPS, Address, Tied
from slit_hpc.model.job import Job
from slit_hpc.model.job_tables import SourceSettings
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.picture import Picture
from slit_hpc.model.reconstruction import Reconstruction
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.registry import lookup
from slit_hpc.sampling.pilot import without_fit
from slit_hpc.sampling.posterior import Posterior, reconstruct
from slit_hpc.workflows.refinement.pairs import orders, with_orders, with_pairs
from slit_hpc.workflows.refinement.peaks import find_peaks, nearest
from slit_hpc.workflows.refinement.result import RefinedSource, SourceComponent
from slit_hpc.workflows.refinement.settings import Settings

log = logging.getLogger(__name__)

_MIN_ARC_SNR = 2.0  # the arcs' signal-to-noise above which a pixel counts in a component's χ²


def refine(job: Job, r_pix: float, settings: Settings) -> RefinedSource:
    """Replace the job's source by analytic components, whose fluxes differ between its images."""
    job, starlets = _fit_starlets(job, r_pix)
    exposures, groups = _exposures(job, starlets)
    space, fits = ParameterSpace(job), list(zip(exposures, starlets.each, strict=True))
    lens = Lens.at(space, space.start)
    betas = [lens.trace(*e.grid.shifted(fit.offset).coordinates()) for e, fit in fits]
    signals = [fit.lensed_source[e.window] / e.noise for e, fit in fits]
    lead = int(np.argmax([np.linalg.norm(arcs) for arcs in signals]))
    source = Picture(fits[lead][1].source, fits[lead][1].source_grid)
    peaks = find_peaks(
        source, exposures[lead], betas[lead], settings.contrast, settings.max_components
    )
    log.info("peaks at %s", ", ".join(f"({peak.x:.3f}, {peak.y:.3f})" for peak in peaks))
    owner = np.concatenate([nearest(peaks, *beta).ravel() for beta in betas])
    arcs, mask = (np.concatenate(a, axis=None) for a in (signals, [e.mask for e in exposures]))
    regions = [_region(arcs, mask & (owner == i)) for i in range(len(peaks))]

    job = replace(with_pairs(job, peaks), source=SourceSettings((r_pix,), Analytic.name))
    job = with_orders(job, [min(n, settings.max_order) for n in orders(job)])
    layouts = without_fit(job, exposures_of(job), r_pix).layouts
    rays = [exposure.optics.rays(layouts[exposure.name].rays) for exposure in exposures]
    while True:
        job = AnalyticFit(job, exposures, rays).improved(("source_light",), enough=1.0)
        chi2 = _local_chi2(AnalyticFit(job, exposures, rays), regions)
        log.info("orders %s: local chi2_nu %s", orders(job), ", ".join(f"{c:.3f}" for c in chi2))
        raised = [next_order(n, c, settings) for n, c in zip(orders(job), chi2, strict=True)]
        if raised == orders(job):
            break
        job = with_orders(job, raised)
    job = AnalyticFit(job, exposures, rays).improved(groups, enough=0.05)
    chi2 = _local_chi2(AnalyticFit(job, exposures, rays), regions)
    if any(
        n == settings.max_order and c > settings.target
        for n, c in zip(orders(job), chi2, strict=True)
    ):
        log.warning(
            "order %d leaves a local chi2_nu of %.2f. Check the PSF and the noise, lower "
            "--contrast to add components, or keep the starlet source.",
            *(settings.max_order, max(chi2)),
        )
    components = _components(job, chi2)
    return RefinedSource(job, components, reconstruct(job, r_pix), starlets.overall_chi2_nu)


def next_order(order: int, chi2_nu: float, settings: Settings) -> int:
    """Raise the order by one for each 0.1 of reduced χ² above the target, and by at least one.

    This is the rule of Galan et al. (2021), Appendix B.
    """
    if chi2_nu <= settings.target:
        return order
    return min(order + max(1, math.floor(10 * (chi2_nu - settings.target))), settings.max_order)


def _components(job: Job, local_chi2: list[float]) -> tuple[SourceComponent, ...]:
    """The position, size, order and local reduced χ² of each pair of the job's source."""
    space = ParameterSpace(job)
    keys = {"x": "center_x", "y": "center_y", "R_sersic": "R_sersic", "n_sersic": "n_sersic"}
    sersics = [light.values for light in space.values(space.start).source_light[::2]]
    shapes = [{name: float(sersic[key]) for name, key in keys.items()} for sersic in sersics]
    return tuple(
        SourceComponent(**shape, n_max=order, chi2_nu=chi2)
        for shape, order, chi2 in zip(shapes, orders(job), local_chi2, strict=True)
    )


def _fit_starlets(job: Job, r_pix: float) -> tuple[Job, Reconstruction]:
    """Fit the job with a starlet source in place of its own.

    Returns the job, which starts at that best fit, and the reconstruction there.
    """
    space = ParameterSpace(job)
    values = space.named_values(space.start)
    orphans = {
        name: values[name]
        for name, p in job.parameters()
        if isinstance(p, Tied) and _of_source(p.target)
    }
    source = SourceSettings(size=job.source.size)
    job = replace(job.with_parameters(orphans), source_light=(), source=source)
    job = replace(job, truth={k: v for k, v in job.truth.items() if not _of_source(k)})
    if not job.free():
        return job, reconstruct(job, r_pix)
    posterior = Posterior(job, r_pix)
    best = dict(zip(posterior.names, posterior.start, strict=True))
    return job.with_values(best), posterior.reconstruct()


def _of_source(name: str) -> bool:
    return Address.of(name).group in ("source_light", GRID_GROUP)


def _exposures(job: Job, starlets: Reconstruction) -> tuple[Exposures, tuple[str, ...]]:
    """The data for the analytic fits, and the groups of parameters that the last fit frees.

    A lens light of STARLETS or GALAXY and a quasar are subtracted as the starlet fit had them. With
    a quasar the mass is held too, since the quasar's images measured it.
    """
    is_frozen = not all(lookup("lens_light", c.profile).function for c in job.lens_light)
    exposures = []
    for raw, fit in zip(exposures_of(job), starlets.each, strict=True):
        observation = (without_quasar(raw, fit.quasar) if fit.quasar else raw).observation
        known = [fit.lens_light if is_frozen else None, fit.point_sources if fit.quasar else None]
        image = observation.image - sum(part for part in known if part is not None)
        exposures.append(raw.of(replace(observation, image=image), np.float64))
    held = ["lens_light"] * is_frozen + ["mass"] * bool(job.quasar)
    return tuple(exposures), tuple(group for group in GROUPS if group not in held)


def _region(arcs: Array, pixels: Array) -> Array:
    """The bright ones among `pixels`. For a faint component, those above half of its peak."""
    return pixels & (arcs >= min(_MIN_ARC_SNR, arcs[pixels].max(initial=0) / 2))


def _local_chi2(fit: AnalyticFit, regions: list[Array]) -> list[float]:
    squared = np.concatenate(fit.residuals(), axis=None) ** 2
    return [float(squared[region].sum() / max(region.sum(), 1)) for region in regions]
