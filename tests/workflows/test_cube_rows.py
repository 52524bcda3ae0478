"""A catalogue's row may name a file that holds a cube of bands."""

import numpy as np
from astropy.io import fits

from tests.archive_files import DEC, RA, sky_header
from tests.job_files import gaussian


def test_a_rows_position_is_looked_up_in_a_cube(cli, tmp_path):
    header = sky_header(scale=0.262, side=600, BAND0="g", BAND1="r")
    fits.writeto(tmp_path / "cube.fits", np.zeros((2, 600, 600), "i2"), header)
    fits.writeto(tmp_path / "psf.fits", gaussian(9, 1.2))
    rows = f"placed,cube.fits,psf.fits,{RA},{DEC}\nlost,cube.fits,psf.fits,,\n"
    (tmp_path / "c.csv").write_text("name,image,psf,ra,dec\n" + rows)
    cli("survey", tmp_path / "c.csv", "--out", tmp_path / "out", "--quick")
    table = (tmp_path / "out" / "catalogue.csv").read_text()
    assert "in the image r, there is no coverage" in table
    assert "other lenses are cut from its image" in table
