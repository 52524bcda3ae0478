"""An overruled role changes the model, with the real search and through the job's own line."""

import math
import re

import pytest
from astropy.io import fits

from slit_hpc import load_job
from slit_hpc.simulation.choices import Recipe
from slit_hpc.simulation.raw import raw_mock


@pytest.mark.slow
def test_a_neighbour_that_is_made_a_deflector_gets_a_mass(cli, tmp_path, undrawn):
    mock = raw_mock(Recipe(camera="ir", theta_e=0.9), 0)
    raw, place = mock.job.observation, (mock.traits["neighbour_x"], mock.traits["neighbour_y"])
    files = tmp_path / "image.fits", tmp_path / "psf.fits"
    for file, pixels in zip(files, (raw.image, raw.psf), strict=True):
        fits.writeto(file, pixels)
    path = tmp_path / "job.toml"

    def masses_there():
        job = load_job(path)
        start = {name: getattr(p, "value", p) for name, p in job.parameters()}
        centres = [
            (start[f"mass{i}.center_x"], start[f"mass{i}.center_y"])
            for i in range(len(job.mass))
            if f"mass{i}.center_x" in start
        ]
        (there,) = (o for o in job.search.objects if math.dist((o.x, o.y), place) < 0.15)
        return there.role, there.overrule, sum(math.dist(c, place) < 0.15 for c in centres)

    flags = "--pixel-scale", raw.grid.pixel_scale, "--role", *place, "foreground"
    cli("init", *files, *flags, "--out", path)
    assert masses_there() == ("foreground", "foreground", 0)
    line = r'role = "foreground"(?=, overrule)'
    path.write_text(re.sub(line, 'role = "deflector"', path.read_text()))
    assert f"slit-hpc init {path} --force" in cli("optimize", path, status=2).stderr
    found = cli("init", path, "--force", "--json").json
    assert masses_there() == ("deflector", "deflector", 1)
    assert found["theta_E"] == pytest.approx(0.9, rel=0.15)
    cli("check", path, "--quick")
