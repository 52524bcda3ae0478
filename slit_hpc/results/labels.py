"""The symbols and units of quantities, in the TeX that both LaTeX and matplotlib read."""

import re
from collections import Counter
from collections.abc import Iterable

from slit_hpc.data.words import match
from slit_hpc.errors import InputError
from slit_hpc.model.band import Band
from slit_hpc.model.components import Address
from slit_hpc.model.job import Job

_ARCSEC = "arcsec"
_SYMBOLS_AND_UNITS = {
    "theta_E": (r"\theta_\mathrm{E}", _ARCSEC),
    "effective_theta_E": (r"\theta_\mathrm{E,eff}", _ARCSEC),
    "gamma": (r"\gamma", ""),
    "e1": ("e_1", ""),
    "e2": ("e_2", ""),
    "center_x": ("x_0", _ARCSEC),
    "center_y": ("y_0", _ARCSEC),
    "gamma1": (r"\gamma_1", ""),
    "gamma2": (r"\gamma_2", ""),
    "gamma_ext": (r"\gamma_\mathrm{ext}", ""),
    "psi_ext": (r"\psi_\mathrm{ext}", "rad"),
    "kappa": (r"\kappa", ""),
    "ra_0": (r"x_\mathrm{ref}", _ARCSEC),
    "dec_0": (r"y_\mathrm{ref}", _ARCSEC),
    "Rs": (r"R_\mathrm{s}", _ARCSEC),
    "alpha_Rs": (r"\alpha_\mathrm{s}", _ARCSEC),
    "r_trunc": (r"r_\mathrm{t}", _ARCSEC),
    "Ra": (r"R_\mathrm{a}", _ARCSEC),
    "sigma0": (r"\kappa_0", ""),
    "b": ("b", _ARCSEC),
    "theta_host": (r"\theta_\mathrm{host}", _ARCSEC),
    "a_m": ("a_m", _ARCSEC),
    "phi_m": (r"\phi_m", "rad"),
    "R_sersic": (r"R_\mathrm{eff}", _ARCSEC),
    "n_sersic": ("n", ""),
    "beta": (r"\beta", _ARCSEC),
    "sigma_min": (r"\sigma_\mathrm{min}", _ARCSEC),
    "sigma_max": (r"\sigma_\mathrm{max}", _ARCSEC),
    "ra_image": (r"x_\mathrm{img}", _ARCSEC),
    "dec_image": (r"y_\mathrm{img}", _ARCSEC),
    "ra_source": (r"x_\mathrm{src}", _ARCSEC),
    "dec_source": (r"y_\mathrm{src}", _ARCSEC),
    "offset_x": (r"\delta_x", _ARCSEC),
    "offset_y": (r"\delta_y", _ARCSEC),
    "axis_ratio": ("q", ""),
    "position_angle": (r"\mathrm{PA}", "deg"),
    "shear": (r"\gamma_\mathrm{ext}", ""),
    "shear_angle": (r"\mathrm{PA}_\mathrm{ext}", "deg"),
    "einstein_mass": (r"M_\mathrm{E}", "1e11 Msun"),
    "total_mass": ("M", "1e9 Msun"),
    "m200": ("M_{200}", "1e9 Msun"),
    "magnification": (r"\mu", ""),
    "half_light_radius": ("R_{1/2}", _ARCSEC),
    "half_light_radius_kpc": (r"R_{1/2}^\mathrm{phys}", "kpc"),
    "magnitude": (r"m_\mathrm{AB}", "mag"),
    "x": ("x", _ARCSEC),
    "y": ("y", _ARCSEC),
    "source_x": (r"\beta_x", _ARCSEC),
    "source_y": (r"\beta_y", _ARCSEC),
    "fermat_potential": (r"\phi", "arcsec2"),
    "fermat_difference": (r"\Delta\phi", "arcsec2"),
    "flux_ratio": (r"f_\mathrm{obs}", ""),
    "predicted_flux_ratio": (r"f_\mathrm{model}", ""),
    "predicted_delay": (r"\Delta t", "days"),
    "time_delay_distance": (r"D_{\Delta t}", "Mpc"),
    "kappa_ext": (r"\kappa_\mathrm{ext}", ""),
    "lambda_int": (r"\lambda_\mathrm{int}", ""),
    "H0": ("H_0", "km/s/Mpc"),
}
_TEX_UNITS = {
    "1e9 Msun": r"$10^9\,M_\odot$",
    "1e11 Msun": r"$10^{11}\,M_\odot$",
    "arcsec2": "arcsec$^2$",
}


def in_band(name: str, job: Job, band: Band) -> str:
    """Return the name of a quantity in one image. Among several, it ends with the image's name."""
    return f"{name}.{band.name}" if job.is_multiband else name


def band_index(job: Job, name: str | None) -> int:
    """Return the place among a job's images of the one with that name. None means the first."""
    names = [band.name for band in job.bands.values()]
    if name is None:
        return 0
    if not (matched := match(str(name), names)):
        known = ", ".join(filter(None, names)) or "none, as it has one [data] table"
        raise InputError(f"band is {name!r}; the job's names: {known}")
    return names.index(matched)


def unit(name: str) -> str:
    """Return the unit of a quantity such as "mass0.theta_E", as plain text."""
    return _SYMBOLS_AND_UNITS.get(_key(name), ("", ""))[1]


def tex_unit(name: str) -> str:
    """Return the unit of a quantity, for running text in TeX."""
    return _TEX_UNITS.get(unit(name), unit(name))


def symbols(names: Iterable[str]) -> dict[str, str]:
    """Return each quantity's symbol in TeX's math mode. A shared one also names the component."""
    bare = {
        name: _SYMBOLS_AND_UNITS.get(_key(name), (_upright(_key(name)), ""))[0] for name in names
    }
    for name in bare:
        if band := Address.of(name).key.partition(".")[2]:
            bare[name] += rf"\,[{_upright(band)}]"
    uses = Counter(bare.values())
    return {
        name: symbol if uses[symbol] == 1 else rf"{symbol}\,({_upright(Address.of(name).label)})"
        for name, symbol in bare.items()
    }


def axis_labels(names: Iterable[str]) -> list[str]:
    """Return each quantity's symbol with its unit, as the label of an axis."""
    return [
        f"${symbol}$" + (f" [{tex_unit(name)}]" if unit(name) else "")
        for name, symbol in symbols(names).items()
    ]


def _key(name: str) -> str:
    return Address.of(name).key.partition(".")[0]


def _upright(word: str) -> str:
    """Set a user's word as upright math, in which it can hold no TeX command."""
    return r"\mathrm{" + re.sub(r"[^A-Za-z0-9]", r"\\_", word) + "}"
