"""Quantities that follow from the lens parameters: shapes, shear and masses.

Angles are in degrees from +y towards +x, which is east of north for a job with a WCS.
"""

import functools
import math
from collections.abc import Container
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ComponentValues, ModelValues, ParameterSpace
from slit_hpc.profiles.deflection import SMALLEST_LENGTH
from slit_hpc.profiles.external_fields import EXTERNAL_FIELDS, SHEARS
from slit_hpc.profiles.haloes import elliptical_nfw, pseudo_jaffe, subhalo, tidal_radius
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.mass import POWER_LAWS
from slit_hpc.profiles.nfw import NFW_AT_RS, nfw, truncated_nfw
from slit_hpc.profiles.registry import lookup
from slit_hpc.results.table import Row

EFFECTIVE_RADIUS = "lens.effective_theta_E"
MASS_UNIT, HALO_UNIT = 1e11, 1e9  # solar masses
_CONCENTRATIONS = 1e-4, 1e9  # of an NFW halo, between which its r200 is sought
_WHOLE_LENS_DRAWS = 250  # samples, at most, for which the whole lens's Einstein radii are sought
_LEAST_DEFINED = 0.95  # the share of the samples that must have a quantity, for it to be reported
_MOST_SUMMARISED = 20_000  # samples, from which a row of the table is made


def axis_ratio_and_angle(e1: float, e2: float) -> tuple[float, float]:
    """Return the axis ratio and the position angle of the major axis, in degrees.

    The axis ratio is q = (1 − e) / (1 + e), where e² = e1² + e2².
    """
    size = math.hypot(e1, e2)
    return (1 - size) / (1 + size), _position_angle(math.atan2(e2, e1) / 2)


def shear(setting: ComponentValues) -> tuple[float, float]:
    """Return a shear's strength, and the position angle in degrees along which it stretches."""
    v = setting.values
    if setting.profile == "SHEAR":
        angle = math.atan2(v["gamma2"], v["gamma1"]) / 2
        return math.hypot(v["gamma1"], v["gamma2"]), _position_angle(angle)
    return abs(v["gamma_ext"]), _position_angle(v["psi_ext"] + (v["gamma_ext"] < 0) * math.pi / 2)


def _position_angle(from_x_axis: float) -> float:
    return (180 - math.degrees(from_x_axis)) % 180 - 90


def unwrapped(angles: Array, near: float | None = None) -> Array:
    """Move position angles to within 90 degrees of `near`, by default their circular mean."""
    if near is None:
        near = float(np.angle(np.exp(2j * np.radians(angles)).mean(), deg=True)) / 2
    return near + (angles - near + 90) % 180 - 90


@functools.cache
def _distances(redshifts: tuple[float, float]) -> tuple[float, float]:
    """Return the Einstein mass at θ_E = 1″ in `MASS_UNIT`, and the source's kpc per arcsecond."""
    from astropy import constants, units
    from astropy.cosmology import Planck18

    d_lens, d_source = (Planck18.angular_diameter_distance(z) for z in redshifts)
    z_lens, z_source = redshifts
    d_between = d_source - d_lens * (1 + z_lens) / (1 + z_source)  # the cosmology is flat
    arcsec = units.arcsec.to(units.rad)
    mass = constants.c**2 / (4 * constants.G) * d_lens * d_source / d_between * arcsec**2
    return mass.to_value(units.Msun) / MASS_UNIT, d_source.to_value(units.kpc) * arcsec


def source_kpc_per_arcsec(redshifts: tuple[float, float]) -> float:
    """Return the kpc that an arcsecond spans at the source, in the Planck 2018 cosmology."""
    return _distances(redshifts)[1]


def einstein_mass(theta_e: float, redshifts: tuple[float, float]) -> float:
    """Return the mass within an Einstein radius that is given in arcseconds, in `MASS_UNIT`.

    It is M = (c² / 4G) (D_l D_s / D_ls) θ_E², in the Planck 2018 cosmology.
    """
    return _distances(redshifts)[0] * theta_e**2


def halo_mass(setting: ComponentValues, redshifts: tuple[float, float]) -> dict[str, float]:
    """Return a halo's mass in `HALO_UNIT`, by its name, or nothing for a profile that is no halo.

    A truncated halo has a "total_mass". An NFW halo has an "m200", which is the mass of the sphere
    whose mean density is 200 times the critical density.
    """
    function, v = lookup("mass", setting.profile).function, setting.values
    unit = einstein_mass(1.0, redshifts) * MASS_UNIT / HALO_UNIT  # for r α of one square arcsecond
    if function is subhalo:
        return {"total_mass": unit * v["b"] * tidal_radius(v["b"], v["theta_host"])}
    if function is pseudo_jaffe:
        return {"total_mass": unit * 2 * v["sigma0"] * v["Ra"] * v["Rs"]}
    if function not in (nfw, elliptical_nfw, truncated_nfw):
        return {}
    radius = max(v["Rs"], SMALLEST_LENGTH)
    scale = unit * v["alpha_Rs"] * radius / NFW_AT_RS  # 4π ρ_s Rs³
    if function is truncated_nfw:  # Baltz, Marshall & Oguri (2009)
        tau = max(v["r_trunc"], SMALLEST_LENGTH) / radius
        shape = (tau**2 - 1) * math.log(tau) + math.pi * tau - tau**2 - 1
        return {"total_mass": scale * (tau / (tau**2 + 1)) ** 2 * shape}
    sphere = 200 * _critical_mass(redshifts[0]) * radius**3

    def excess(c: float) -> float:
        return scale * (math.log1p(c) - c / (1 + c)) / c**3 - sphere

    is_bracketed = excess(_CONCENTRATIONS[0]) > 0 > excess(_CONCENTRATIONS[1])
    return {"m200": sphere * brentq(excess, *_CONCENTRATIONS) ** 3 if is_bracketed else math.nan}


@functools.cache
def _critical_mass(redshift: float) -> float:
    """Return the mass of a sphere of radius 1″ at the critical density, in `HALO_UNIT`."""
    from astropy import units
    from astropy.cosmology import Planck18

    radius = Planck18.angular_diameter_distance(redshift) * units.arcsec.to(units.rad)
    mass = 4 / 3 * math.pi * radius**3 * Planck18.critical_density(redshift)
    return mass.to_value(units.Msun) / HALO_UNIT


def _of_components(values: ModelValues, job: Job) -> dict[str, float]:
    """Return the shape, the shear and the mass of each component that has them, by name."""
    quantities = {}
    for s in (*values.mass, *values.lens_light, *values.source_light):
        if "e1" in s.values and "e2" in s.values:
            pair = axis_ratio_and_angle(s.values["e1"], s.values["e2"])
            quantities[f"{s.label}.axis_ratio"], quantities[f"{s.label}.position_angle"] = pair
        if s.profile in SHEARS:
            quantities[f"{s.label}.shear"], quantities[f"{s.label}.shear_angle"] = shear(s)
        if job.redshifts and s.profile in POWER_LAWS:
            quantities[f"{s.label}.einstein_mass"] = einstein_mass(
                s.values["theta_E"], job.redshifts
            )
    for s in values.mass:
        masses = halo_mass(s, job.redshifts) if job.redshifts else {}
        quantities |= {f"{s.label}.{key}": mass for key, mass in masses.items()}
    return quantities


def _of_whole_lens(values: ModelValues, job: Job) -> dict[str, float]:
    """Return the whole lens's effective Einstein radius, and its circular one with the mass within.

    The last two are left out if one component's θ_E gives them.
    """
    lens = Lens(values.mass)
    quantities = {EFFECTIVE_RADIUS: lens.effective_einstein_radius()}
    massive = [s for s in values.mass if s.profile not in (*SHEARS, "MULTIPOLE")]
    if not massive or (len(massive) == 1 and massive[0].profile in POWER_LAWS):
        return quantities
    quantities["lens.theta_E"] = lens.einstein_radius()
    if job.redshifts:
        quantities["lens.einstein_mass"] = einstein_mass(quantities["lens.theta_E"], job.redshifts)
    return quantities


def deflector_count(job: Job) -> int:
    """Count a job's galaxies and haloes, which are its masses but for fields and multipoles."""
    return sum(mass.profile not in (*EXTERNAL_FIELDS, "MULTIPOLE") for mass in job.mass)


def radius_to_quote(deflectors: float, names: Container[str]) -> list[str]:
    """Return a sentence on which of the quantities `names` is the Einstein radius of a group.

    The list is empty for a lens of one deflector.
    """
    if deflectors < 2 or EFFECTIVE_RADIUS not in names:
        return []
    text = (
        f"The lens has {deflectors:g} deflectors: quote {EFFECTIVE_RADIUS} as its Einstein radius."
    )
    return [text + " mass0.theta_E is only the main galaxy's share." * ("mass0.theta_E" in names)]


def derive(job: Job, samples: Array) -> dict[str, Array]:
    """Return each derived quantity by name, with a value for each row of `samples`.

    The quantities of the whole lens need a root search, so they are found for an evenly spaced
    subset of the rows.
    """
    space = ParameterSpace(job)
    models = [space.values(theta) for theta in samples]
    quantities = _columns([_of_components(model, job) for model in models])
    subset = models[:: math.ceil(len(models) / _WHOLE_LENS_DRAWS)]
    quantities |= _columns([_of_whole_lens(model, job) for model in subset])
    return {k: unwrapped(v) if k.endswith("_angle") else v for k, v in quantities.items()}


def derived_rows(job: Job, samples: Array, true_theta: Array | None = None) -> list[Row]:
    """Summarise each derived quantity that varies over the (samples, parameters) array.

    A mock's true parameters, `true_theta`, give each row its true value.
    """
    truths = {} if true_theta is None else derive(job, true_theta[None])
    thinned, rows = samples[:: math.ceil(len(samples) / _MOST_SUMMARISED)], []
    for name, draws in derive(job, thinned).items():
        truth = truths.get(name)
        if truth is not None and name.endswith("_angle"):
            truth = unwrapped(truth, near=draws.mean())
        defined = draws[np.isfinite(draws)]
        if len(defined) >= _LEAST_DEFINED * len(draws) and np.ptp(defined) > 0:
            known = truth.item() if truth is not None and np.isfinite(truth).all() else None
            rows.append(Row.of(name, "derived", defined, known))
    return rows


def at_best_fit(job: Job, rows: list[Row], theta: Array) -> list[Row]:
    """Give each derived row its value at the best fit `theta`, and keep its error.

    The mean over Gaussian draws can lie far from that value, where parameters trade off along a
    curve that the draws leave. A quantity that the best fit does not have is left out.
    """
    values, centred = derive(job, theta[None]), []
    for row in rows:
        if not np.isfinite(best := values[row.name]).all():
            continue
        value = (unwrapped(best, near=row.mean) if row.name.endswith("_angle") else best).item()
        lower, upper = min(row.lower, value), max(row.upper, value)
        centred.append(replace(row, mean=value, median=value, lower=lower, upper=upper))
    return centred


def _columns(rows: list[dict[str, float]]) -> dict[str, Array]:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}
