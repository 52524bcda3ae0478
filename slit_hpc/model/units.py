"""Positions that a user gives as astropy quantities. astropy itself is not imported."""

from typing import Any

import numpy as np

from slit_hpc.errors import InputError


def in_arcseconds(*angles: Any) -> list[Any]:
    """Convert each angle that has an astropy unit to arcseconds, and leave the others alone."""
    try:
        return [
            a if getattr(a, "unit", None) is None else a.unit.to("arcsec", np.asarray(a, float))
            for a in angles
        ]
    except ValueError as error:
        raise InputError(f"a position must be an angle, but {error}") from None
