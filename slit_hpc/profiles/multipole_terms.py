"""The multipoles of a job's main deflector, which the fit marginalises."""

import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ComponentValues
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.multipoles import ELLIPTICAL_MULTIPOLE

MULTIPOLES = "multipoles"  # the key of their patterns among an exposure's systematics


def multipole_terms(job: Job, lens: Lens, amplitude: float = 1.0) -> list[ComponentValues]:
    """One deflector for the cosine and one for the sine of each order, at `amplitude` prior sds.

    They take the centre and the ellipse of the first mass that is a body, and not a shear or a
    sheet. If it has no θ_E, as an NFW halo has none, the whole lens's Einstein radius sets their
    size.
    """
    if not (priors := job.multipoles):
        return []
    bodies = (
        deflector.values
        for deflector in lens.deflectors
        if deflector.values.keys() & {"theta_E", "center_x"}
    )
    galaxy, terms = next(bodies, lens.deflectors[0].values), []
    radius = galaxy["theta_E"] if "theta_E" in galaxy else np.nan_to_num(lens.einstein_radius())
    shape = {key: galaxy.get(key, 0.0) for key in ("e1", "e2", "center_x", "center_y")}
    for m, rms in (3, priors.rms_m3), (4, priors.rms_m4):
        size = amplitude * rms * radius / np.sqrt(2)  # the cosine and the sine share the rms
        for a, b in size * np.eye(2) if rms else ():
            terms.append(
                ComponentValues("", ELLIPTICAL_MULTIPOLE, {**shape, "m": m, "a_cos": a, "a_sin": b})
            )
    return terms


def multipoles_at(job: Job, lens: Lens, amplitudes: Array) -> tuple[ComponentValues, ...]:
    """One deflector for each order, from the amplitudes of `multipole_terms` in prior sds."""
    cosines = multipole_terms(job, lens)[::2]
    return tuple(
        term._replace(values={**term.values, "a_cos": a * size, "a_sin": b * size})
        for term, (a, b) in zip(cosines, amplitudes.reshape(-1, 2).tolist(), strict=True)
        for size in [term.values["a_cos"]]
    )
