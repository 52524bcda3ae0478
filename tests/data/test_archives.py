"""Archive files give the right noise, mask and sky with no key beyond the PSF."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, NDData, StdDevUncertainty, VarianceUncertainty
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from slit_hpc import InputError, job_from_arrays, load_job, sample_posterior
from slit_hpc.data.doubts import noise_doubts
from slit_hpc.data.inputs import complete_inputs
from slit_hpc.io.job_writer import save_job, write_job
from slit_hpc.simulation.suite import make_mock
from tests import archive_files as files
from tests.archive_files import CAMERA, MASS, RA, SIDE, lens, sky_header

OBSERVATION = lens().job.observation


def load(image, psf=OBSERVATION.psf, **data):
    return job_from_arrays(image, psf, mass=MASS, **data)


def assert_true_noise(observation, factor=1):
    """In the sky, and on the arcs, where photons raise it."""
    ratio = observation.noise / OBSERVATION.noise / factor
    assert OBSERVATION.noise.max() > 1.2 * CAMERA.background_rms
    assert_allclose(ratio[observation.mask], 1, atol=0.05)


@pytest.mark.parametrize(
    ("write", "factor", "taken"),
    [
        (files.drizzled, 1, {"weight_map", "weight_scale", "exposure_time"}),
        (lambda folder: files.drizzled(folder, True), 2000, {"weight_scale", "gain"}),
        (files.resampled_jwst, 1, {"noise_map"}),
        (files.lsst_exposure, 1, {"variance_map"}),
        (lambda folder: files.lsst_exposure(folder, named=False), 1, {"variance_map"}),
        (files.dolphin, 1, {"background_rms", "exposure_time", "image_center"}),
    ],
    ids=["drc", "drc in electrons", "i2d", "LSST", "old HSC", "dolphin"],
)
def test_an_archives_file_needs_only_a_psf(tmp_path, write, factor, taken):
    image = write(tmp_path)
    job = load(image)
    assert_allclose(job.observation.image, factor * OBSERVATION.image)
    assert_true_noise(job.observation, factor)
    assert_allclose(job.observation.grid.matrix, np.diag([-0.08, 0.08]), atol=1e-7)
    inputs, _ = complete_inputs({"image": image, "psf": OBSERVATION.psf})
    assert taken <= inputs.sources.keys()
    stated = load(**inputs.data)
    assert_allclose(stated.observation.noise, job.observation.noise, rtol=1e-6)
    assert not [note for note in stated.origin.notes if "weight" in note]


def test_dolphins_coordinates_and_psf(tmp_path):
    observation = load(files.dolphin(tmp_path), str(tmp_path / "psf.h5")).observation
    assert_allclose(observation.grid.to_sky(0, 0), (2.6, -2.5))
    assert_array_equal(observation.psf, OBSERVATION.psf)
    with pytest.raises(InputError, match="holds no PSF"):
        load(str(tmp_path / "image.h5"), None)


@pytest.mark.parametrize("word", ["BGSUB", "FLUX"])
@pytest.mark.parametrize(("band", "factor"), [("", 1), ("[nir_h]", 2), ("[G]", 3), ("[7]", 2)])
def test_a_euclid_file_alone_means_vis_or_the_band_named(tmp_path, word, band, factor):
    path = files.euclid(tmp_path, word)
    for job in load(path + band, None), load(path + band, path, noise_map=path):
        assert_array_equal(job.observation.image, factor * OBSERVATION.image)
        assert_array_equal(job.observation.noise, factor * OBSERVATION.noise)
        assert len(job.observation.psf) == len(OBSERVATION.psf) + 2 * (factor - 1)
    assert_array_equal(
        load_job(write_job(job, tmp_path / "job.toml")).observation.noise,
        factor * OBSERVATION.noise,
    )


def test_weights_are_scaled_to_the_sky_unless_they_match_it_or_the_job_says(tmp_path):
    hst, jwst = files.drizzled(tmp_path), files.resampled_jwst(tmp_path)
    for image in hst, jwst:
        job = load(image, weight_map=image, exposure_time=CAMERA.exposure_time)
        assert_true_noise(job.observation)
        assert "weight_map is not the sky's inverse variance" in job.origin.notes[0]
    bare = load(jwst, weight_map=jwst, noise_growth=False)
    assert "leaves out the lens's own photons" in bare.origin.notes[1]
    true = load(hst, weight_map=OBSERVATION.noise**-2)
    assert not true.origin.notes
    assert_allclose(true.observation.noise, OBSERVATION.noise)
    for key, noise in ("weight_scale", 0.5), ("noise_scale", 2):
        kept = load(
            jwst,
            weight_map=np.full(OBSERVATION.image.shape, 4.0),
            noise_growth=False,
            **{key: noise**-2 if key[0] == "w" else noise},
        )
        assert_allclose(kept.observation.noise, 0.5 * noise)


@pytest.mark.parametrize("command", ["check", "reconstruct", "optimize", "sample"])
def test_every_command_compares_the_noise_with_the_sky(tmp_path, cli, command):
    mass = [{"profile": "SIS", "theta_E": {"value": 0.9, "min": 0.8, "max": 1.0}}]
    job = job_from_arrays(
        OBSERVATION.image,
        OBSERVATION.psf,
        mass=mass,
        noise_map=OBSERVATION.noise,
        noise_scale=9,
        pixel_scale=0.08,
    )
    more = {"check": ["--quick"], "sample": ["--out", tmp_path / "run", "--dry-run"]}
    done = cli(command, save_job(job, tmp_path), *more.get(command, ["--r-pix", 1]), "--json")
    assert done.stderr.lower().count("the sky's rms is 0.1") == 1
    assert command != "optimize" or "The sky's rms is 0.1" in " ".join(done.json["warnings"])


@pytest.mark.parametrize(
    ("cards", "gain"),
    [
        ({"BUNIT": "ELECTRONS"}, 1),
        ({"BUNIT": "e-"}, 1),
        ({"BUNIT": "ADU", "GAIN": 2.5}, 2.5),
        ({"BUNIT": "counts", "EXPTIME": 2000.0}, 1),
    ],
)
def test_counts_are_not_divided_by_the_exposure_time(tmp_path, cards, gain):
    factor = CAMERA.exposure_time / gain
    fits.writeto(tmp_path / "image.fits", factor * OBSERVATION.image, sky_header(**cards))
    noise = {"background_rms": factor * CAMERA.background_rms}
    job = load(str(tmp_path / "image.fits"), **noise, exposure_time=CAMERA.exposure_time)
    assert_true_noise(job.observation, factor)
    assert "BUNIT" in job.origin.notes[0]
    assert not load(str(tmp_path / "image.fits"), **noise, gain=gain).origin.notes


@pytest.mark.parametrize(
    ("image", "key", "unit", "factor"),
    [
        ("ELECTRONS/S", "noise_map", "e-/sec", 1),
        ("MJy/sr", "noise_map", "Jy/sr", 1e6),
        ("nJy", "variance_map", "uJy**2", 1e-3),
        ("nJy", "variance_map", "nJy", 1),
        ("Data Value", "noise_map", "unknown", 1),
        ("ELECTRONS/S", "noise_map", "ELECTRONS", None),
        ("MJy/sr", "variance_map", "(DN/s)2", None),
    ],
)
def test_the_planes_units_must_agree(tmp_path, image, key, unit, factor):
    noise = (OBSERVATION.noise * (factor or 1)) ** (2 if key == "variance_map" else 1)
    planes = {"SCI": (OBSERVATION.image, sky_header(BUNIT=image))}
    path = files.save(tmp_path / "a.fits", {}, **planes, X=(noise, fits.Header({"BUNIT": unit})))
    if factor:
        assert_allclose(load(path, **{key: f"{path}[X]"}).observation.noise, OBSERVATION.noise)
    else:
        with pytest.raises(InputError, match=f"{key}.*BUNIT.*the image's is {image}"):
            load(path, **{key: f"{path}[X]"})


def test_flags_mask_the_bad_pixels_alone_and_a_variance_is_no_noise_map(tmp_path):
    path = files.lsst_exposure(tmp_path)
    expected = np.indices(OBSERVATION.image.shape)[0] != 3
    for keys in {}, {"mask": path}, {"mask": f"{path}[MASK]", "invert_mask": True}:
        assert_array_equal(load(path, **keys).observation.mask, expected)
    for name in path, f"{path}[VARIANCE]":
        with pytest.raises(InputError, match="give it as data.variance_map"):
            load(path, noise_map=name)
    for telescope, rows in ("JWST", [5]), ("HST", [5, 6]):
        quality = np.zeros(OBSERVATION.image.shape, "u4")
        quality[5], quality[6] = 1, 4
        planes = {
            "SCI": (OBSERVATION.image, sky_header()),
            "ERR": (OBSERVATION.noise, None),
            "DQ": (quality, None),
        }
        path = files.save(tmp_path / f"{telescope}.fits", {"TELESCOP": telescope}, **planes)
        assert np.flatnonzero(~load(path).observation.mask.all(axis=1)).tolist() == rows


@pytest.mark.parametrize("cards", [{"CUNIT1": "DEG", "CUNIT2": "degrees"}, {"EPOCH": 1950.0}])
def test_old_wcs_cards_are_read_as_astropy_reads_them(tmp_path, cards):
    header = sky_header(20, **cards)
    fits.writeto(tmp_path / "a.fits", OBSERVATION.image, header)
    with pytest.warns() if "CUNIT1" in cards else np.errstate():
        place = WCS(header).pixel_to_world(40, 25).icrs
    cutout = {"ra": place.ra.deg, "dec": place.dec.deg, "size": 21}
    observation = load(str(tmp_path / "a.fits"), background_rms=1, cutout=cutout).observation
    assert observation.image[10, 10] == OBSERVATION.image[25, 40]
    assert observation.grid.pixel_scale == pytest.approx(0.08)


@pytest.mark.parametrize("frame", [{}, {"pixel_scale": 0.08}, {"image_center": [3.0, -1.0]}])
def test_outputs_overlay_on_the_input(tmp_path, cli, frame):
    header = sky_header(35, BUNIT="MJy/sr", CRPIX1=-900.0)
    fits.writeto(tmp_path / "a.fits", OBSERVATION.image, header)
    fits.writeto(tmp_path / "psf.fits", OBSERVATION.psf)
    x, y = frame.get("image_center", (0, 0))
    mass = [{"profile": "SIS", "theta_E": 0.9, "center_x": x, "center_y": y}]
    data = {"cutout": {"center": [33, 31], "size": [51, 45]}, "background_rms": 0.5, **frame}
    job = job_from_arrays(str(tmp_path / "a.fits"), str(tmp_path / "psf.fits"), mass=mass, **data)
    cli(
        "reconstruct",
        write_job(job, tmp_path / "job.toml"),
        "--r-pix",
        1,
        "--out",
        tmp_path / "r.fits",
    )
    with fits.open(tmp_path / "r.fits") as hdus:
        model, source = hdus["MODEL"].header, hdus["SOURCE"].header
        assert model["BUNIT"] == source["BUNIT"] == "MJy/sr" and "BUNIT" not in hdus["MASK"].header
    corners = np.array([[0, 50, 0], [0, 0, 44]])
    overlaid = WCS(header).world_to_pixel(WCS(model).pixel_to_world(*corners))
    assert_allclose(overlaid, corners + [[7], [8]], atol=0.01)
    # A place in the source plane is the same place in the job's coordinates on either grid.
    position = WCS(source, key="A").wcs_pix2world(3, 5, 0)
    same = WCS(model).pixel_to_world(*WCS(model, key="A").wcs_world2pix(*position, 0))
    assert WCS(source).pixel_to_world(3, 5).separation(same).arcsec < 1e-5


def test_a_chain_keeps_the_sky_for_its_report_and_for_coolest(tmp_path, cli):
    from coolest.api.composable_models import ComposableLensModel
    from coolest.api.util import get_coolest_object

    truth, header = lens().truth.parameters, sky_header(BUNIT="nJy")
    image = CCDData(OBSERVATION.image[3:, ::-1], unit="nJy", wcs=WCS(header))
    mass = [{"profile": name} for name in ("SIE", "SHEAR")]
    for name, value in truth.items():
        mass[int(name[4])][name[6:]] = value
    mass[0]["theta_E"] = {"value": 0.9, "min": 0.8, "max": 1.0}
    noise = {"noise_map": OBSERVATION.noise[3:, ::-1], "image_center": [0, 0.12]}
    job = job_from_arrays(image, OBSERVATION.psf[:, ::-1], mass=mass, **noise)
    results = sample_posterior(job, tmp_path, r_pix=2, steps=2, walkers=4)
    cli("export", tmp_path, "--format", "coolest")
    template = get_coolest_object(str(tmp_path / "coolest" / "model"))
    selections = {"entity_selection": [2]}, {"entity_selection": [0, 1]}
    residuals, _ = ComposableLensModel(
        template, str(tmp_path / "coolest"), *selections
    ).model_residuals(supersampling=3)
    fitted = template.likelihoods[0].get_mask_pixels(str(tmp_path / "coolest")) == 1
    assert fitted.sum() == 61 * SIDE and results.best_fit.chi2_nu < 1.05
    assert np.mean(residuals[fitted] ** 2) == pytest.approx(results.best_fit.chi2_nu, abs=0.1)
    origin = SkyCoord(template.coordinates_origin.ra, template.coordinates_origin.dec)
    assert_allclose(WCS(header).world_to_pixel(origin), (31.5, 30.5), atol=0.01)
    assert results.job.origin.anchor.ra == pytest.approx(RA) and results.job.origin.unit == "nJy"


@pytest.mark.parametrize(
    "errors",
    [
        StdDevUncertainty(1e3 * OBSERVATION.noise, unit="mJy"),
        VarianceUncertainty(OBSERVATION.noise**2),
        InverseVariance(OBSERVATION.noise**-2),
    ],
)
@pytest.mark.parametrize("kind", [CCDData, NDData])
def test_astropys_images_bring_their_unit_mask_errors_and_wcs(kind, errors):
    bad = np.eye(SIDE, dtype=bool)
    parts = {"uncertainty": errors.__class__(errors), "mask": bad, "wcs": WCS(sky_header(30))}
    job = load(kind(OBSERVATION.image, unit="Jy", psf=OBSERVATION.psf, **parts), None)
    assert_array_equal(job.observation.mask, ~bad)
    assert_allclose(job.observation.noise[~bad], OBSERVATION.noise[~bad])
    assert_allclose(job.observation.grid.matrix[0], [-0.08 * 3**0.5 / 2, 0.04], atol=1e-6)


def test_quantities_are_converted_or_refused_by_name():
    shear = {"profile": "SHEAR_GAMMA_PSI", "gamma_ext": 0.1, "psi_ext": 45 * u.deg}
    mass = [{"profile": "SIS", "theta_E": {"min": 500 * u.mas, "max": 0.02 * u.arcmin}}, shear]
    data = {"background_rms": 50 * u.mJy, "exposure_time": 1 * u.min, "mass": mass}
    data["noise_scale"] = False
    job = job_from_arrays(
        OBSERVATION.image * u.Jy, OBSERVATION.psf, pixel_scale=80 * u.mas / u.pix, **data
    )
    assert_allclose(job.observation.noise**2, 0.05**2 + OBSERVATION.image.clip(0) / 60)
    assert job.observation.grid.pixel_scale == pytest.approx(0.08)
    assert job.free()["mass0.theta_E"].max == pytest.approx(1.2)
    assert job.mass[1].parameters["psi_ext"] == pytest.approx(np.pi / 4)
    for key, value in (
        ("pixel_scale", 1 * u.kpc),
        ("background_rms", 1 * u.m),
        ("exposure_time", 1 * u.m),
    ):
        with pytest.raises(InputError, match=key):
            job_from_arrays(
                OBSERVATION.image * u.Jy,
                OBSERVATION.psf,
                **{"pixel_scale": 0.1, **data, key: value},
            )


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("factor", [0.3, 1, 4])
def test_the_noise_of_an_image_with_no_sky_is_judged_roughly(factor, correlated):
    noise = "correlated" if correlated else "independent"
    observation = make_mock(
        0, camera="ir", theta_e=0.7, pixels=26, snr=300, noise=noise
    ).job.observation
    doubts = noise_doubts(replace(observation, noise=factor * observation.noise))
    assert ["too little sky" in text for text in doubts] == [True] * (factor != 1)
