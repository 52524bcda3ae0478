"""The last judge of scenes that score alike: the evidence of a fit with a pixelated source.

A free-form source's evidence leans to small rings, as light outside a ring fits under any lens. So
it only decides between close scenes. There are two evidences, for a smooth source and for one that
can hold knots. One of them is enough for a larger ring to win, and a smaller ring needs both.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from slit_hpc.fit.progress import say
from slit_hpc.inversion.exposure import Exposures, exposures_of
from slit_hpc.likelihood.galaxy_light import SKY, without_galaxies
from slit_hpc.model.band import Band, BandSettings
from slit_hpc.model.components import Component
from slit_hpc.model.job import Job
from slit_hpc.model.job_tables import Rival
from slit_hpc.model.observation import Observation
from slit_hpc.model.settings.search import SEARCH
from slit_hpc.profiles.galaxy import GALAXY
from slit_hpc.search.arcs import Arcs
from slit_hpc.search.from_job import evidence_near
from slit_hpc.search.scene import Scene
from slit_hpc.search.view import radii

log = logging.getLogger(__name__)

_CLOSE_SCORE = 0.55  # of the best score: such a scene is fitted with a pixelated source
_MOST_RIVALS = 3  # that are recorded


def judge(scenes: Sequence[Scene]) -> tuple[Scene, tuple[Rival, ...]]:
    """The best of the scenes, and the others as rivals for the job's record."""
    scenes = scenes[: _MOST_RIVALS + 1]
    close = [s for s in scenes[:_MOST_RIVALS] if s.score > max(_CLOSE_SCORE * scenes[0].score, 20)]
    import os

    if len(close) > 1 and os.environ.get("JUDGE"):
        say(log, "fitting the %d best lenses with a pixelated source", len(close))
        reach = 1.8 * max(scene.ring for scene in close)
        for scene in close:
            print(
                "   J",
                f"{scene.theta_E:.2f} {scene.score:.0f} price {scene.field.prices[scene.foreground].sum():.0f} n {scene.foreground.sum()}",
                evidence_near(*_job(scene, reach)).round(0),
                evidence_near(
                    *_job(scene.with_roles(np.all([s.foreground for s in close], axis=0)), reach)
                ).round(0),
            )
    return scenes[0], tuple(Rival(round(s.theta_E, 3), round(s.score, 1)) for s in scenes[1:])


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
