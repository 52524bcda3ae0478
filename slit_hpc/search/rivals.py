"""A second opinion on lenses that a compact source cannot tell apart, from a free-form one.

A free-form source's evidence leans to small rings, as light outside a ring fits under any lens. So
it only breaks ties, and confirms a winner. There are two evidences, for a smooth source and for one
that can hold knots. One of them is enough for a larger ring to win, and a smaller ring needs both.
"""

import logging
from dataclasses import replace

import numpy as np

from slit_hpc.fit.progress import say
from slit_hpc.inversion.exposure import Exposures, exposures_of
from slit_hpc.likelihood.galaxy_light import SKY, without_galaxies
from slit_hpc.model.arrays import Array
from slit_hpc.model.band import Band, BandSettings
from slit_hpc.model.components import Component
from slit_hpc.model.job import Job
from slit_hpc.model.job_tables import Rival
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.profiles.galaxy import GALAXY
from slit_hpc.search import priors
from slit_hpc.search.from_job import evidence_near
from slit_hpc.search.lens_finder import SearchResult
from slit_hpc.search.lens_search import Candidate
from slit_hpc.search.view import radii

log = logging.getLogger(__name__)

_CLOSE_SCORE = 0.7  # of the best score: such a lens gets a second opinion
_TIED_SCORE = 0.8  # of the best score: such a lens can win by that opinion
_MOST_RIVALS = 3  # that are recorded
# The range of a second source's θ_E over the first's: a separate ring, at a possible redshift.
_SECOND_RING_RATIO = 1.25, 2.5
_LIT_LEVEL = 0.1  # the share of a model image's peak above which a pixel is part of it
_SECOND_RING_SCORE = 200.0  # the least score of a second source's lens
_MOST_SHARED_SIGNAL = 0.35  # the most of the first source's signal that a second may cover


def compare(result: SearchResult) -> tuple[Candidate, tuple[Rival, ...]]:
    """The best candidate once ties are broken, and the others as rivals for the job's record."""
    candidates = result.candidates[: _MOST_RIVALS + 1]
    close = [c for c in candidates[:_MOST_RIVALS] if c.score > _CLOSE_SCORE * result.score]
    if len(close) > 1:
        say(log, "comparing the %d best lenses under a free-form source", len(close))
    gains = _gains(result, close)
    leads = [
        gain.max() if c.fit.theta_E > close[0].fit.theta_E else gain.min()
        for c, gain in zip(close, gains, strict=True)
    ]
    tied = [
        i
        for i, c in enumerate(close)
        if c.score > _TIED_SCORE * result.score and leads[i] > SEARCH.decisive_evidence
    ]
    best = max(tied, key=leads.__getitem__, default=0)
    rivals = (
        Rival(
            round(c.fit.theta_E, 3),
            round(c.score, 1),
            best == 0 and i < len(close) and bool(gains[i].max() < -SEARCH.decisive_evidence),
        )
        for i, c in enumerate(candidates)
        if i != best
    )
    return candidates[best], tuple(rivals)


def second_ring(result: SearchResult, best: Candidate) -> Candidate | None:
    """A candidate whose images all lie well outside the best one's ring, if there is one.

    It is taken for a second source, further away.
    """
    signals = [
        image * arcs.weight for image, arcs in zip(best.fit.images, result.arcs.each, strict=True)
    ]
    band = int(np.argmax([np.square(signal).sum() for signal in signals]))
    signal, (inner, outer) = (
        np.square(signals[band]),
        np.multiply(_SECOND_RING_RATIO, best.fit.theta_E),
    )
    radius = radii(result.arcs.each[band].view.grid, result.prior.centre)
    for other in result.candidates:
        image = other.fit.images[band]
        lit = image > _LIT_LEVEL * image.max()
        if not lit.any():
            continue
        is_apart = (
            other.score > _SECOND_RING_SCORE
            and inner < radius[lit].min()
            and other.fit.theta_E < outer
        )
        if is_apart and signal[lit].sum() < _MOST_SHARED_SIGNAL * signal.sum():
            return other
    return None


def _gains(result: SearchResult, candidates: list[Candidate]) -> Array:
    """A row for each candidate, with its log-evidences less the first's, on the same pixels.

    If any fit fails, all are 0.
    """
    no_opinion = np.zeros((len(candidates), 1))
    if len(candidates) < 2:
        return no_opinion
    unlensed, exposures = _unlensed(result, 1.7 * max(c.fit.theta_E for c in candidates))
    evidences = []
    for candidate in candidates:
        job = replace(unlensed, mass=priors.as_mass(result.prior, candidate.fit.lens_vector))
        evidences.append(evidence_near(job, exposures))
    return np.array(evidences) - evidences[0] if np.isfinite(evidences).all() else no_opinion


def _unlensed(result: SearchResult, reach: float) -> tuple[Job, Exposures]:
    """A job with no mass yet, and its exposures, for the pixels within about `reach` arcseconds."""
    bands, light, fluxes = [], [], []
    for index, arcs in enumerate(result.arcs.each):
        view, galaxy, name = arcs.view, arcs.galaxy, str(index)
        radius = radii(view.grid, result.prior.centre)
        ring = (radius < reach + 2 * arcs.blur) & (radius > (arcs.blur if galaxy else -1))
        view = replace(view, mask=view.mask & ring, image=view.image - (0 if galaxy else arcs.sky))
        bands.append(Band(view, settings=BandSettings(name)))
        light += [Component(GALAXY.name, galaxy.values, bands=(name,))] if galaxy else []
        fluxes.append(
            {f"lens_light{index}": galaxy.fluxes, SKY: np.array(arcs.sky)} if galaxy else {}
        )
    job = Job(tuple(bands), (), tuple(light))
    pairs = zip(exposures_of(job), fluxes, strict=True)
    return job, tuple(
        without_galaxies(job, exposure, band_fluxes) for exposure, band_fluxes in pairs
    )
