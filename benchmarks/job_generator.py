"""Seeded, valid jobs that mix profiles, solvers, light, noise models, masks and image shapes.

The model is often not the one that made the image, as with a real lens.
"""

import math

import numpy as np
from astropy.io import fits
from scipy import ndimage

from slit_hpc.io.jobfile.priors import parameter_entry
from slit_hpc.io.jobfile.toml_values import literal
from slit_hpc.simulation.camera import CAMERAS
from slit_hpc.simulation.choices import CHOICES
from slit_hpc.simulation.suite import make_mock

_PLUGIN = """
import numpy as np
import slit_hpc


def bar(x, y, strength, angle):
    along = strength * np.tanh(x * np.cos(angle) + y * np.sin(angle))
    return along * np.cos(angle), along * np.sin(angle)


slit_hpc.register_mass_profile("BAR", bar, periods={"angle": np.pi})
"""


def free(value, low, high):
    return {"value": value, "min": low, "max": high}


class _Draw:
    """One job's random choices, each of which is noted in `traits`."""

    def __init__(self, seed, folder):
        self.rng, self.folder, self.traits = np.random.default_rng([12, seed]), folder, []

    def pick(self, *options):
        """An option that is repeated is the more likely."""
        return options[self.rng.integers(len(options))]

    def kind(self, *options):
        choice = self.pick(*options)
        self.traits += [choice] if choice else []
        return choice

    def chance(self, probability):
        return self.rng.random() < probability

    def write(self, name, pixels, header=None):
        fits.writeto(self.folder / name, pixels, header, overwrite=True)
        return name


def generate(seed, folder):
    """Write job.toml and its files. Returns its path, and words for what it holds."""
    folder.mkdir(parents=True, exist_ok=True)
    draw = _Draw(seed, folder)
    light = draw.kind("", "", "", "", "SERSIC_ELLIPSE", "SERSIC", "GAUSSIANS", "STARLETS", "GALAXY")
    quasar = draw.kind(*[""] * 8, *CHOICES["quasar"])
    camera = draw.pick(*CAMERAS)
    ring = draw.rng.uniform(8, 13)  # pixels
    mock = make_mock(
        seed,
        12,
        camera=camera,
        theta_e=ring * CAMERAS[camera].pixel_scale,
        pixels=int(ring * draw.rng.uniform(3.8, 4.8)),
        snr=float(np.exp(draw.rng.uniform(np.log(30), np.log(1000)))),
        lens_light=bool(light),
        quasar=quasar or None,
        noise=draw.kind("independent", "independent", "correlated"),
        start=draw.pick("near", "near", "rough"),
    )
    job, pixel = mock.job, mock.job.observation.grid.pixel_scale
    document = {
        "data": _data(draw, mock, CAMERAS[camera]),
        "mass": _mass(draw, _tables(job.mass), ring * pixel),
        "lens_light": _lens_light(draw, light, _tables(job.lens_light), pixel),
        "point_source": _tables(job.point_source),
        **_source(draw, mock),
        "sampler": {"seed": seed, "moves": draw.pick("mixed", "mixed", "stretch")},
    }
    lines = []
    if "BAR" in draw.traits:
        (folder / "bar.py").write_text(_PLUGIN)
        lines.append('plugins = ["bar.py"]')
    if draw.chance(0.3):
        document["redshifts"] = {"lens": 0.3, "source": 1.5}
    for name, content in document.items():
        for table in content if isinstance(content, list) else [content]:
            lines += ["", f"[[{name}]]" if isinstance(content, list) else f"[{name}]"]
            lines += [f"{key} = {literal(value)}" for key, value in table.items()]
    (folder / "job.toml").write_text("\n".join(lines) + "\n")
    return folder / "job.toml", draw.traits


def _tables(components):
    return [
        {"profile": c.profile, **{k: parameter_entry(p) for k, p in c.parameters.items()}}
        for c in components
    ]


def _data(draw, mock, camera):
    observation, rng = mock.job.observation, draw.rng
    rows, columns = (slice(k, n - k) for n in observation.grid.shape for k in [rng.integers(4)])
    if draw.kind("", "odd side"):
        columns = slice(columns.start + 1, columns.stop)
    turn = draw.pick(lambda a: a, lambda a: a[:, ::-1], np.transpose, np.rot90)
    x, y = (turn(c[rows, columns]) for c in observation.grid.coordinates())
    matrix = [[c[0, 1] - c[0, 0], c[1, 0] - c[0, 0]] for c in (x, y)]
    unit = 10.0 ** draw.pick(0, 0, -9, 5)
    image, noise = (unit * turn(a[rows, columns]) for a in (observation.image, observation.noise))
    if draw.kind("", "", "", "NaN pixels"):
        image[rng.random(image.shape) < 0.01] = np.nan
    data, header = {"image_center": [x.mean(), y.mean()]}, None
    if draw.kind("", "WCS"):
        header = fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL2": -40.0})
        header.update({f"CD{i + 1}_{j + 1}": matrix[i][j] / 3600 for i in (0, 1) for j in (0, 1)})
    else:
        data["pixel_matrix"] = matrix
    data["image"] = draw.write("image.fits", image.astype(draw.pick("f4", ">f8")), header)
    psf = turn(observation.psf)
    kind = draw.kind("", "", "", "even PSF", "small PSF", "fine PSF")
    if kind == "fine PSF":
        psf, data["psf_supersampling"] = (
            ndimage.zoom(psf, 3, order=3, grid_mode=True, mode="nearest"),
            3,
        )
    crop = {"even PSF": np.s_[1:, 1:], "small PSF": np.s_[9:-9, 8:-8]}.get(kind, np.s_[:])
    data["psf"] = draw.write("psf.fits", 7 * psf[crop])
    form = draw.kind("noise_map", "variance_map", "weight_map", "exposure map", "background_rms")
    if form in ("exposure map", "background_rms"):
        data["exposure_time"] = camera.exposure_time / unit
    if form == "background_rms":
        data[form] = unit * camera.background_rms
    elif form == "exposure map":
        data["weight_map"] = draw.write("noise.fits", np.full(image.shape, camera.exposure_time))
    else:
        power = {"noise_map": 1, "variance_map": 2, "weight_map": -2}[form]
        data[form] = draw.write("noise.fits", noise**power)
    if form == "exposure map" and unit != 1:  # so small an image may show no sky to scale it by
        data["weight_scale"] = (unit * camera.background_rms) ** -2 / camera.exposure_time
    if observation.correlation is not None:
        data["correlation"] = observation.correlation.tolist()
    return data | _mask(draw, mock, x, y, turn(mock.truth.lensed_source[rows, columns]))


def _mask(draw, mock, x, y, arcs):
    radius, ring = np.hypot(x, y), mock.traits["theta_e"]
    kind = draw.kind("", "circle", "annulus", "ellipse", "mask", "inverted", "islands", "DS9")
    if kind == "circle":
        hole = {"shape": "circle", "center": [ring, 0.3 * ring], "radius": 0.2 * ring}
        return {"region": [{"shape": "circle", "radius": 1.8 * ring}, hole | {"exclude": True}]}
    if kind == "annulus":
        return {"region": {"shape": kind, "inner_radius": 0.3 * ring, "outer_radius": 1.8 * ring}}
    if kind == "ellipse":
        axes = {"semi_major": 2.2 * ring, "semi_minor": 1.5 * ring}
        return {"region": {"shape": kind, **axes, "angle": draw.rng.uniform(0, 180)}}
    if kind == "DS9":
        (rows, columns), size = x.shape, 1.8 * ring / mock.traits["pixel_scale"]
        text = f"image\ncircle({columns / 2},{rows / 2},{size})\n-box(8,12,6,3,20)\n"
        (draw.folder / "mask.reg").write_text(text)
        return {"mask": "mask.reg"}
    if kind == "islands":
        fitted = ndimage.binary_dilation(arcs > 0.1 * arcs.max(), iterations=3)
    else:
        fitted = (radius < 1.9 * ring) & (draw.rng.random(x.shape) > 0.03)
    if not kind:
        return {}
    name = draw.write("mask.fits", (fitted ^ (kind == "inverted")).astype("u1"))
    return {"mask": name} | ({"invert_mask": True} if kind == "inverted" else {})


def _mass(draw, mass, ring):
    main, rng = mass[0], draw.rng
    kind = draw.kind("", "", "", "", "PEMD", "SIS", "gaussian priors", "log prior", "fixed centre")
    if kind == "PEMD":
        main |= {"profile": kind, "gamma": free(2.0, 1.5, 2.5)}
    elif kind == "SIS":
        mass[0] = {k: main[k] for k in ("theta_E", "center_x", "center_y")} | {"profile": kind}
    elif kind == "gaussian priors":
        main |= {k: {"prior": "gaussian", "mean": 0.0, "sd": 0.2} for k in ("e1", "e2")}
    elif kind == "log prior":
        main["theta_E"]["prior"] = "log_uniform"
    elif kind == "fixed centre":
        main |= {"center_x": 0.0, "center_y": 0.0}
    if (shear := draw.kind("", "", "SHEAR_GAMMA_PSI", "no shear")) == "no shear":
        del mass[1]
    elif shear:
        angle = free(rng.uniform(0, math.pi), 0, math.pi)
        mass[1] = {"profile": shear, "gamma_ext": free(0.03, 0, 0.2), "psi_ext": angle}
    centred = {k: {"tie": f"mass0.{k}"} for k in ("center_x", "center_y")}
    beside = {"center_x": ring * rng.uniform(1.2, 1.8), "center_y": ring * rng.normal()}
    halo = {"Rs": 0.3 * ring, "alpha_Rs": free(0.005, 0, 0.1), **beside}
    extras = {
        "MULTIPOLE": {
            "m": draw.pick(3, 4),
            "a_m": free(0.005, 0, 0.05),
            "phi_m": free(0.1, -math.pi, math.pi),
            **centred,
        },
        "CONVERGENCE": {"kappa": draw.pick(0.05, {"prior": "gaussian", "mean": 0, "sd": 0.02})},
        "POINT_MASS": {"theta_E": free(0.02, 0, 0.2 * ring), **centred},
        "SIS": {"theta_E": free(0.02, 0, 0.2 * ring), **beside},
        "NFW": halo,
        "TNFW": halo | {"r_trunc": ring},
        "BAR": {"strength": free(0.01, 0, 0.1), "angle": free(1.0, 0, math.pi)},
    }
    if extra := draw.kind(*[""] * 7, *extras):
        mass.append({"profile": extra, **extras[extra]})
    return mass


def _lens_light(draw, kind, tables, pixel):
    if not kind:
        return [{"profile": "UNIFORM"}] if draw.kind(*[""] * 5, "UNIFORM") else []
    (sersic,) = tables
    start = {k: p["value"] if isinstance(p, dict) else p for k, p in sersic.items()}
    shape = ("e1", "e2", "center_x", "center_y")
    if kind == "SERSIC":
        return [{k: v for k, v in sersic.items() if k not in shape[:2]} | {"profile": kind}]
    if kind == "GAUSSIANS":
        widths = {"sigma_min": pixel / 4, "sigma_max": 25 * pixel, "n_gaussians": 10}
        return [{"profile": "MULTI_GAUSSIAN_ELLIPSE", **widths, **{k: sersic[k] for k in shape}}]
    if kind == "GALAXY":
        return [{"profile": kind, **{k: start[k] for k in shape}}]
    return [{"profile": kind, "n_scales": draw.pick(4, 5)}] if kind == "STARLETS" else tables


def _source(draw, mock):
    solver = draw.kind(*["reweighted"] * 4, "threshold", "analytic", "hybrid")
    source = {"r_pix": draw.pick([2], [2], [1], [2.5], [3], [2, 3])}
    source["solver"] = "reweighted" if solver == "hybrid" else solver
    if solver == "threshold":
        source["norm"] = draw.pick("l1", "l1", "l0")
        source["formulation"] = draw.pick("analysis", "synthesis")
    options = {
        "rays": 2,
        "n_scales": 4,
        "interpolation": "nearest",
        "size": 2.5 * mock.traits["theta_e"],
        "offset_x": free(0.0, -0.01, 0.01),
    }
    if solver != "analytic" and (key := draw.kind(*[""] * 5, *options)):
        source[key] = options[key]
    if solver not in ("analytic", "hybrid"):
        return {"source": source}
    size, (x, y) = mock.traits["source_radius"], mock.truth.source.centroid()
    place = {"center_x": free(x, x - 0.2, x + 0.2), "center_y": free(y, y - 0.2, y + 0.2)}
    lights = {
        "SERSIC": {"R_sersic": free(size, 0.1 * size, 4 * size), "n_sersic": 1.0},
        "SHAPELETS": {"beta": free(size / 2, 0.1 * size, 2 * size), "n_max": 4},
    }
    profile = draw.pick(*lights)
    draw.traits.append(f"{profile} source")
    return {"source": source, "source_light": [{"profile": profile, **lights[profile], **place}]}
