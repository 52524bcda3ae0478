"""The roles that the user gives to objects: checked before the search, and after it."""

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job_tables import SceneObject

Role = tuple[float, float, str]  # an object's x and y in arcseconds, and the role that it is given

_SAME_OBJECT = 2.0  # pixels: no image resolves two objects that lie closer


def check_places(roles: Sequence[Role], grids: Sequence[PixelGrid]) -> None:
    """Refuse a role at a place that no image covers, and two different roles for one object."""
    for role in roles:
        if not any(_covers(grid, role) for grid in grids):
            x, y = grids[0].coordinates()
            raise InputError(
                f"the role {_named(role)} lies outside the image, which spans x from {x.min():.3g} "
                f"to {x.max():.3g} and y from {y.min():.3g} to {y.max():.3g}. Positions are "
                "arcseconds, as on the preview's axes, and not pixels"
            )
    nearest = _SAME_OBJECT * min(grid.pixel_scale for grid in grids)
    for one, other in combinations(roles, 2):
        if one[2] != other[2] and math.dist(one[:2], other[:2]) < nearest:
            raise InputError(
                f"the roles {_named(one)} and {_named(other)} are for one object; give only one"
            )


def check_obeyed(roles: Sequence[Role], objects: Sequence[SceneObject]) -> None:
    """Raise `InputError` unless the search has recorded an object for each role that was given."""
    obeyed = {each.role for each in objects if each.overrule == each.role}
    if ignored := [role for role in roles if role[2] not in obeyed]:
        raise InputError(f"the search could not give the role {_named(ignored[0])}; leave it out")


def standing_roles(
    objects: Sequence[SceneObject], given: Sequence[Role], pixel_scale: float
) -> list[Role]:
    """Return the roles for another search: a job's overrules, and those that are `given` now.

    Where two are for one object, the later counts. One that is given is later than the job's, and
    one that is pending in the job is later than one that was applied.
    """
    known = [each for each in objects if each.role]

    def object_at(x: float, y: float) -> tuple[float, float]:
        nearest = min(known, key=lambda each: math.hypot(each.x - x, each.y - y), default=None)
        if nearest is None or math.hypot(nearest.x - x, nearest.y - y) > nearest.radius:
            return x, y
        return nearest.x, nearest.y

    roles: list[Role] = []
    applied, pending = (
        [(o.x, o.y, o.overrule) for o in objects if o.overrule and o.is_pending == is_pending]
        for is_pending in (False, True)
    )
    for later in applied, pending, given:
        places = [object_at(x, y) for x, y, _ in later]
        roles = [
            role
            for role in roles
            if all(math.dist(object_at(*role[:2]), p) >= _SAME_OBJECT * pixel_scale for p in places)
        ]
        roles += later
    return roles


def _covers(grid: PixelGrid, role: Role) -> bool:
    pixel = np.array(grid.to_pixel(*role[:2]))[::-1]
    return bool(np.all((pixel >= -0.5) & (pixel <= np.array(grid.shape) - 0.5)))


def _named(role: Role) -> str:
    return f'"{role[2]}" at ({role[0]:g}, {role[1]:g})'
