"""What a job keeps of its search: the score, the rivals, and each object with its role."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from slit_hpc.model.job_tables import Rival, SceneObject, SearchRecord
from slit_hpc.search.scene import Scene


def record_of(scene: Scene, rivals: Sequence[Rival], roles: Sequence[str]) -> SearchRecord:
    """The record of the chosen scene, whose objects have those `roles`.

    A galaxy's own structure shows in every band too, so more bands must gain more.
    """
    field = scene.field
    signals = [np.square(m * a.weight).sum() for m, a in zip(scene.lensed, field.arcs, strict=True)]
    share = math.sqrt(max(signals) / sum(signals)) if any(signals) else 1.0
    objects = [SceneObject(*scene.centre, "deflector", 2 * field.blur)]
    unlensed = [
        o.centre for o, role in zip(field.objects, roles, strict=True) if role not in ("", "image")
    ]
    for index in np.argsort(field.distances):
        item = field.objects[index]
        # The peak of an arc that another object lies on is that object's.
        is_blend = any(0 < math.dist(item.centre, other) < field.blur for other in unlensed)
        if roles[index] and (item.overrule or roles[index] != "image" or not is_blend):
            (x, y), radius = item.centre, 1.5 * max(item.size, field.blur)
            objects.append(SceneObject(x, y, roles[index], radius, item.overrule))
    return SearchRecord(
        round(scene.theta_E, 3),
        round(share * max(scene.score, 0), 1),
        tuple(replace(rival, score=round(share * max(rival.score, 0), 1)) for rival in rivals),
        objects=tuple(objects),
    )
