"""An error names a key in the way in which the user gave it."""

import pytest

from slit_hpc import InputError
from slit_hpc.data.inputs import complete_inputs
from slit_hpc.data.spelling import Spelling, keys_spelt_as, spelt_option
from tests.job_files import IMAGE, gaussian

ARRAYS = {"image": IMAGE, "psf": gaussian(9, 1.2), "background_rms": 1.0}


def complaint(**keys):
    with pytest.raises(InputError) as error:
        complete_inputs(ARRAYS | keys)
    return str(error.value)


@pytest.mark.parametrize(
    ("spelling", "scale", "switch"),
    [
        (Spelling.JOB_KEY, "data.pixel_scale", "data.invert_mask = true"),
        (Spelling.FLAG, "--pixel-scale", "--invert-mask"),
        (Spelling.KEYWORD, "pixel_scale", "invert_mask=True"),
    ],
)
def test_keys_are_spelt_as_they_were_given(spelling, scale, switch):
    with keys_spelt_as(spelling):
        assert complaint().endswith(f"give {scale} in arcseconds")
        assert complaint(pixel_scale=-1).startswith(f"{scale} = -1: must be")
        assert complaint(pixel_scale=0.1, mask=0 * IMAGE).endswith(f"unless {switch}")
        assert complaint(pixel_scale=0.1, recenter_psf=2).startswith("data.recenter_psf = 2")
    assert "give data.pixel_scale" in complaint()


def test_the_outermost_choice_counts_and_a_users_text_is_left_alone():
    with keys_spelt_as(Spelling.FLAG), keys_spelt_as(Spelling.KEYWORD):
        message = complaint(pixel_scale=0.1, mask="data.mask.fits")
        assert spelt_option("theta_e") == "--theta-e"
    assert spelt_option("theta_e") == "theta_e"
    assert message.startswith('--mask = "data.mask.fits"') and message.endswith("/data.mask.fits")
