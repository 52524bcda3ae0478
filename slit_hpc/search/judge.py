"""The last judge of scenes that score alike: the evidence of a fit with a pixelated source.

A free-form source's evidence leans to small rings, as light outside a ring fits under any lens. So
it only decides between close scenes. There are two evidences, for a smooth source and for one that
can hold knots. A larger ring is judged by their mean, and a smaller one by the worse. The odds
come from the mean of that lead and the search's own.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slit_hpc.fit.progress import say
from slit_hpc.inversion.exposure import Exposures, exposures_of
from slit_hpc.likelihood.galaxy_light import SKY, without_galaxies
from slit_hpc.model.band import Band, BandSettings
from slit_hpc.model.components import Component
from slit_hpc.model.job import Job
from slit_hpc.model.job_tables import Rival
from slit_hpc.model.observation import Observation
from slit_hpc.model.settings.grading import GRADING
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.profiles.galaxy import GALAXY
from slit_hpc.search.arcs import Arcs
from slit_hpc.search.descents import evidence_near
from slit_hpc.search.scene import Scene
from slit_hpc.search.view import radii

log = logging.getLogger(__name__)

_CLOSE_SCORE = 0.65  # of the best score: such a scene is fitted with a pixelated source
_SAME_RADIUS = 0.08  # in ln θ_E: two fits that end so close are one mode
_FITTED_RADIUS = 1.8  # of the largest ring, within which the scenes are compared
_MOST_RIVALS = 3  # that are recorded


def judge(scenes: Sequence[Scene]) -> tuple[Scene, tuple[Rival, ...], Scene]:
    """The best of the scenes, the others as rivals, and the best with its lens for the job.

    That lens is the pixelated fit's, if there was one.

    A scene that the pixelated fit leads to the best one's Einstein radius is no rival.
    """
    scenes = scenes[: _MOST_RIVALS + 1]
    least = max(_CLOSE_SCORE * scenes[0].score, GRADING.search_score.c / 2)
    verdicts = _verdicts([scene for scene in scenes[:_MOST_RIVALS] if scene.score > least])
    best = max(range(len(verdicts)), key=lambda n: verdicts[n].log_odds, default=0)
    if best and math.exp(-verdicts[best].log_odds) > GRADING.rival_odds:
        best = 0  # the odds are too rough for anything but a clear lead to overturn the score
    rivals = []
    for n, scene in enumerate(scenes):
        rival = Rival(round(scene.theta_E, 3), round(scene.score, 1))
        if n < len(verdicts):
            if (
                abs(math.log(verdicts[n].scene.theta_E / verdicts[best].scene.theta_E))
                < _SAME_RADIUS
            ):
                continue
            odds = float(f"{math.exp(verdicts[n].log_odds - verdicts[best].log_odds):.2g}")
            theta_E = round(verdicts[n].scene.theta_E, 3)
            rival = Rival(theta_E, rival.score, odds < GRADING.rival_odds, odds)
        rivals += [rival] * (n != best)
    return scenes[best], tuple(rivals), verdicts[best].scene if verdicts else scenes[best]


class _Verdict(NamedTuple):
    scene: Scene  # with the lens of the pixelated fit
    log_odds: float  # against the scene of the best score


def _verdicts(scenes: Sequence[Scene]) -> list[_Verdict]:
    """The pixelated fits of close scenes, or none if there is only one or a fit fails.

    They all see the same pixels, so the source must explain any object that one takes for an image.
    """
    if len(scenes) < 2:
        return []
    say(log, "fitting the %d best lenses with a pixelated source", len(scenes))
    reach = _FITTED_RADIUS * max(scene.ring for scene in scenes)
    common = np.all([scene.foreground for scene in scenes], axis=0)
    fits = [evidence_near(*_job(scene.with_roles(common), reach)) for scene in scenes]
    if not np.isfinite([evidences for evidences, _ in fits]).all():
        return []
    verdicts = []
    for scene, (evidences, theta) in zip(scenes, fits, strict=True):
        leads = evidences - fits[0][0]
        lead = leads.mean() if scene.ring > scenes[0].ring else leads.min()
        lead = (lead + (scene.score - scenes[0].score) / 2) / 2
        verdicts.append(_Verdict(replace(scene, theta=theta), lead / SEARCH.evidence_tempering))
    return verdicts


def _job(scene: Scene, reach: float) -> tuple[Job, Exposures]:
    """A scene as a job on its views, for the pixels within about `reach` arcseconds."""
    views, field = [], scene.field
    for n, arcs in enumerate(field.arcs):
        radius = radii(arcs.view.grid, field.centre)
        mask = (radius < reach + 2 * arcs.blur) & (radius > (arcs.blur if arcs.galaxy else -1))
        image = arcs.image + arcs.light - scene.foreground_light(n)
        weight = arcs.weight_for(SEARCH.judge_error)
        noise = 1 / np.where(arcs.view.mask, weight, 1 / arcs.noise).astype(float)
        views.append(replace(arcs.view, image=image, noise=noise, mask=arcs.view.mask & mask))
    return job_on(views, field.arcs, tuple(scene.masses.for_job(scene.theta).values()))


def job_on(
    observations: Sequence[Observation], bands: Sequence[Arcs], mass: tuple[Component, ...]
) -> tuple[Job, Exposures]:
    """A job for observations that hold no sky, and its exposures less the galaxies of `bands`."""
    images, light, fluxes = [], list[Component](), []
    for index, (observation, arcs) in enumerate(zip(observations, bands, strict=True)):
        images.append(Band(observation, settings=BandSettings(str(index))))
        labels = (f"lens_light{len(light) + n}" for n in range(len(arcs.galaxies)))
        fluxes.append({k: g.fluxes for k, g in zip(labels, arcs.galaxies, strict=True)})
        light += [Component(GALAXY.name, g.values, bands=(str(index),)) for g in arcs.galaxies]
    job = Job(tuple(images), mass, tuple(light))
    pairs = zip(exposures_of(job), fluxes, strict=True)
    return job, tuple(without_galaxies(job, e, {**f, SKY: np.array(0.0)}) for e, f in pairs)
