"""A second opinion on lenses that a compact source cannot tell apart, from a free-form one.

Its evidence leans to small rings, as light outside a ring fits under any lens. So it only breaks
ties, and confirms a winner. Of its two opinions, one is enough for a larger ring to win, and a
smaller ring needs both.
"""

from dataclasses import replace

import numpy as np

from slit_hpc.inversion.exposure import Exposures, exposures_of
from slit_hpc.likelihood.galaxy_light import SKY, without_galaxies
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Band, BandSettings, Component, Job, Rival
from slit_hpc.profiles.galaxy import GALAXY
from slit_hpc.search import priors
from slit_hpc.search.from_job import evidence_near
from slit_hpc.search.lens_finder import Found
from slit_hpc.search.lens_search import Candidate
from slit_hpc.search.view import radii

_CLOSE, _TIED = 0.7, 0.8  # of the best score
_DECISIVE = 15.0  # in log-evidence
_MOST = 3  # rivals that are recorded
_FURTHER = 1.25, 2.5  # a second source's θ_E over the first's: a ring apart, at a possible redshift
_LIT = 0.1  # of an image's peak
_SECURE, _SHARED = 200.0, 0.35  # its own score, and the most of the first's signal that it covers


def compare(found: Found) -> tuple[Candidate, tuple[Rival, ...]]:
    """The best lens, and the others."""
    candidates = found.candidates[: _MOST + 1]
    close = [c for c in candidates[:_MOST] if c.score > _CLOSE * found.score]
    gains = _gains(found, close)
    leads = [
        gain.max() if c.fit.theta_E > close[0].fit.theta_E else gain.min()
        for c, gain in zip(close, gains, strict=True)
    ]
    tied = [
        i for i, c in enumerate(close) if c.score > _TIED * found.score and leads[i] > _DECISIVE
    ]
    best = max(tied, key=leads.__getitem__, default=0)
    rivals = (
        Rival(
            round(c.fit.theta_E, 3),
            round(c.score, 1),
            best == 0 and i < len(close) and bool(gains[i].max() < -_DECISIVE),
        )
        for i, c in enumerate(candidates)
        if i != best
    )
    return candidates[best], tuple(rivals)


def second_ring(found: Found, best: Candidate) -> Candidate | None:
    """A lens whose images all lie well outside the best one's ring: a source further away."""
    signals = [
        image * arcs.weight for image, arcs in zip(best.fit.images, found.arcs.each, strict=True)
    ]
    band = int(np.argmax([np.square(signal).sum() for signal in signals]))
    signal, (inner, outer) = np.square(signals[band]), np.multiply(_FURTHER, best.fit.theta_E)
    radius = radii(found.arcs.each[band].view.grid, found.prior.centre)
    for other in found.candidates:
        image = other.fit.images[band]
        lit = image > _LIT * image.max()
        if not lit.any():
            continue
        is_apart = other.score > _SECURE and inner < radius[lit].min() and other.fit.theta_E < outer
        if is_apart and signal[lit].sum() < _SHARED * signal.sum():
            return other
    return None


def _gains(found: Found, candidates: list[Candidate]) -> Array:
    """Each one's evidences over the first's, on the same pixels. A failed fit gives no opinion."""
    no_opinion = np.zeros((len(candidates), 1))
    if len(candidates) < 2:
        return no_opinion
    unlensed, exposures = _unlensed(found, 1.7 * max(c.fit.theta_E for c in candidates))
    evidences = []
    for candidate in candidates:
        job = replace(unlensed, mass=priors.as_mass(found.prior, candidate.fit.lens))
        evidences.append(evidence_near(job, exposures))
    return np.array(evidences) - evidences[0] if np.isfinite(evidences).all() else no_opinion


def _unlensed(found: Found, reach: float) -> tuple[Job, Exposures]:
    """A job with no mass yet, for the pixels within about that radius."""
    bands, light, fluxes = [], [], []
    for index, arcs in enumerate(found.arcs.each):
        view, galaxy, name = arcs.view, arcs.galaxy, str(index)
        radius = radii(view.grid, found.prior.centre)
        ring = (radius < reach + 2 * arcs.blur) & (radius > (arcs.blur if galaxy else -1))
        view = replace(view, mask=view.mask & ring, image=view.image - (0 if galaxy else arcs.sky))
        bands.append(Band(view, settings=BandSettings(name)))
        light += [Component(GALAXY.name, galaxy.values, bands=(name,))] if galaxy else []
        fluxes.append(
            {f"lens_light{index}": galaxy.fluxes, SKY: np.array(arcs.sky)} if galaxy else {}
        )
    job = Job(tuple(bands), (), tuple(light))
    pairs = zip(exposures_of(job), fluxes, strict=True)
    return job, tuple(without_galaxies(job, exposure, own) for exposure, own in pairs)
