"""Jobs and reconstructions on their way to disk."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from slit_hpc import InputError, load_job
from slit_hpc.io.job_writer import save_job, write_job
from slit_hpc.io.jobfile.from_arrays import job_from_arrays
from slit_hpc.io.reconstruction_file import write_reconstruction
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.reconstruction import BandFit, Reconstruction
from tests.job_files import IMAGE, MASS, SHAPE, Folder, assert_same, gaussian

EVERYTHING = """
center_x = { mean = 0.1, sd = 0.03 }
[[lens_light]]
profile = "SHAPELETS"
n_max = 2
beta = { prior = "log_uniform", value = 0.3, min = 0.1, max = 1 }
center_x = { tie = "mass0.center_x" }
[[source_light]]
profile = "UNIFORM"
[[point_source]]
profile = "SOURCE_POSITION"
ra_source = 0.1
dec_source = -1e-7
[source]
solver = "threshold"
r_pix = [2, 2.5]
norm = "l0"
offset_x = { value = 0, min = -0.1, max = 0.1 }
[sampler]
walkers = 40
[redshifts]
lens = 0.5
source = 2
[truth]
mass0.e2 = 0.01
"""
MORE = """
cutout = { size = [20, 16] }
image_center = [0.1, 0.2]
correlation = [[0.2, 1, 0.2]]
region = [{ shape = "circle", radius = 0.8 }]
"""


def test_written_job_loads_alike_after_a_move(tmp_path):
    (home := tmp_path / 'a "quoted" é\\ folder').mkdir()
    job = Folder(home).load(MORE, model=MASS + EVERYTHING).with_values({"mass0.e2": 0.1 / 3})
    write_job(job, home / "fits/best.toml", comments={"mass0": "two\nlines = 1\x00"})
    shutil.move(home, tmp_path / "moved")
    assert_same(load_job(tmp_path / "moved/fits/best.toml"), job)
    assert_same(load_job(save_job(job, tmp_path / "saved")), job)


def test_job_from_arrays_is_saved_with_its_data(tmp_path):
    image = np.ma.masked_array(IMAGE.astype(">f4").T, np.eye(*SHAPE[::-1]))
    job = job_from_arrays(
        image,
        gaussian(7, 1).tolist(),
        pixel_matrix=[[-0.1, 0.02], [0.02, 0.1]],
        weight_map=np.ones(image.shape),
        mass=[
            {"profile": "SIS", "theta_E": {"value": np.float32(1), "min": 0, "max": np.int64(2)}}
        ],
        source={"r_pix": np.array([2, 3])},
    )
    assert job.observation.mask.sum() == image.count() and job.observation.image.flags.c_contiguous
    with pytest.raises(InputError, match="save_job"):
        write_job(job, tmp_path / "job.toml")
    assert_same(load_job(save_job(job, tmp_path)), job)


@pytest.mark.parametrize("key", ["mask", "noise_map"])
def test_a_job_that_has_lost_the_key_of_an_array_is_saved_and_not_written(tmp_path, key):
    Folder(tmp_path)
    files = (str(tmp_path / f"{name}.fits") for name in ("image", "psf"))
    mass = [{"profile": "SIS", "theta_E": 1.0}]
    job = job_from_arrays(*files, pixel_scale=0.1, mass=mass, **{key: 1 - np.eye(*SHAPE)})
    data = {name: value for name, value in job.origin.data.items() if name != key}
    job = job.with_bands([replace(job.images[0], origin=replace(job.origin, data=data))])
    with pytest.raises(InputError, match="save_job"):
        write_job(job, tmp_path / "job.toml")
    assert_same(load_job(save_job(job, tmp_path / "saved")), job)


def test_a_job_whose_pixels_were_replaced_never_names_the_old_files(tmp_path):
    job = Folder(tmp_path).load()
    changed = job.with_observation(replace(job.observation, noise=2 * job.observation.noise))
    with pytest.raises(InputError, match="only in memory"):
        write_job(changed, tmp_path / "changed.toml")
    saved = load_job(save_job(changed, tmp_path / "saved"))
    np.testing.assert_array_equal(saved.observation.noise, changed.observation.noise)


def test_nothing_is_overwritten(tmp_path):
    job = Folder(tmp_path).load()
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for write in (lambda: write_job(job, job.path), lambda: save_job(job, tmp_path)):
        with pytest.raises(InputError, match="already exists"):
            write()
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_reconstruction_file(tmp_path):
    job = Folder(tmp_path).load()
    grid = PixelGrid((5, 8), np.array([[-0.03, 0.01], [0.01, 0.03]]), (0.4, -0.2))
    fit = BandFit(np.ones(grid.shape), grid, IMAGE, -IMAGE, 1.25, IMAGE)
    solved = Reconstruction.of({"": fit})
    write_reconstruction(tmp_path / "out.fits", solved, job)
    with fits.open(tmp_path / "out.fits") as hdus:
        assert "LENS_LIGHT" not in hdus and hdus[0].header["CHI2_NU"] == 1.25
        np.testing.assert_array_equal(hdus["RESIDUAL"].data, -IMAGE)
        world = WCS(hdus["SOURCE"].header).wcs_pix2world(*np.indices(grid.shape)[::-1], 0)
    np.testing.assert_allclose(world, grid.coordinates(), atol=1e-12)
    write_reconstruction(
        tmp_path / "out.fits", Reconstruction.of({"": replace(fit, lens_light=2 * IMAGE)}), job
    )
    np.testing.assert_array_equal(fits.getdata(tmp_path / "out.fits", "LENS_LIGHT"), 2 * IMAGE)
    for name in ("image.fits", "job.toml"):
        with pytest.raises(InputError, match="already exists"):
            write_reconstruction(tmp_path / name, solved, job)
