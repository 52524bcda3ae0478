"""No output replaces a file that the same command has read."""

import pytest

from slit_hpc import InputError, load_job
from slit_hpc.io.job_writer import save_job
from tests.job_files import DATA, Folder


def test_a_reconstruction_does_not_replace_the_one_that_its_job_reads(cli, tmp_path):
    folder, out = Folder(tmp_path), tmp_path / "first.fits"
    cli("reconstruct", folder.write(), "--r-pix", 1, "--out", out)
    job = folder.write(data=DATA.replace("image.fits", "first.fits[MODEL]"))
    before = out.read_bytes()
    assert "is the job's data.image" in cli("reconstruct", job, "--out", out, status=2).stderr
    assert out.read_bytes() == before


def test_saving_a_cutout_does_not_replace_its_mosaic(tmp_path):
    job = Folder(tmp_path).load("cutout = { size = 20 }")
    with pytest.raises(InputError, match="image.fits is the job's data.image"):
        save_job(job, tmp_path, overwrite=True)
    copy = load_job(save_job(job, tmp_path / "copy"))
    assert load_job(save_job(copy, tmp_path / "copy", overwrite=True)).observation.mask.size == 400


def test_init_does_not_replace_a_picture_unasked(cli, tmp_path):
    Folder(tmp_path)
    (tmp_path / "new_preview.png").write_text("mine")
    files = tmp_path / "image.fits", tmp_path / "psf.fits"
    done = cli("init", *files, "--pixel-scale", 0.1, "--out", tmp_path / "new.toml", status=2)
    assert "new_preview.png already exists" in done.stderr
