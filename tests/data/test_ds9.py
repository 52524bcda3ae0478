"""Regions lie where DS9 draws them.

Each expected shape is what DS9 8.4.1 saved in image coordinates, after it had loaded the region on
an image with that header.
"""

import numpy as np
import pytest
from astropy.io import fits

from slit_hpc import InputError
from slit_hpc.data.masks.ds9 import ds9_mask

WINDOW = slice(0, 64), slice(0, 64)
Y, X = np.mgrid[WINDOW] + 1
GALACTIC = 'galactic;ellipse(236.954582980,41.905110379,2",1",20)'


def header(east):
    """Pixels of 0.1 arcsec, turned by 30 degrees. `east` is -1 as on the sky, and 1 if mirrored."""
    cos, sin = np.array([3**0.5, 1]) / 2 * 0.1 / 3600
    axes = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 2.0}
    matrix = {"CD1_1": east * cos, "CD1_2": sin, "CD2_1": -east * sin, "CD2_2": cos}
    physical = {"LTV1": -100, "LTV2": -200, "LTM1_1": 0.5, "LTM2_2": 0.5}
    return fits.Header(axes | matrix | physical | {"CRPIX1": 32.5, "CRPIX2": 32.5})


def size(x, y, a, b, degrees=0.0):
    """Below 1 inside an ellipse."""
    z = (X - x + 1j * (Y - y)) * np.exp(-1j * np.radians(degrees))
    return np.hypot(z.real / a, z.imag / b)


@pytest.mark.parametrize(
    ("east", "text", "drawn"),
    [
        (-1, "ellipse(260,470,10,4,20)", (30, 35, 5, 2, 20)),
        (-1, 'circle(10:00:00,+02:00:00,1")', (32.78352, 32.5422, 10, 10)),
        (-1, 'wcs;ellipse(150,2,2",1",20)', (32.78352, 32.5422, 20, 10, 350)),
        (-1, 'icrs;wcs;circle(150,2,1")', (32.5, 32.5, 10, 10)),
        (1, 'fk5;ellipse(150,2,2",1",20)', (32.21648, 32.5422, 20, 10, 190)),
        (-1, GALACTIC, (32.49747, 32.49296, 20, 10, 44.429)),
        (1, GALACTIC, (32.50253, 32.49296, 20, 10, 135.571)),
        (-1, "image;annulus(30,30,0,5,9)", (30, 30, 9, 9)),
        (-1, "image\nellipse(30,30,0,0,8,4,20) # text={a; b}", (30, 30, 8, 4, 20)),
        (-1, "# a; circle(13,10,3)\nimage;ellipse 20 20 3 4;line(1,1,9,9)", (20, 20, 3, 4)),
    ],
)
def test_a_shape_lies_where_ds9_draws_it(east, text, drawn):
    inside = size(*drawn)
    clear = abs(inside - 1) > 0.005
    mask = ds9_mask(text, header(east), WINDOW)
    np.testing.assert_array_equal(mask[clear], inside[clear] < 1)


def test_frames_may_alternate_and_a_property_may_exclude():
    text = "physical;circle(260,470,19) # color=red; image;circle(30,35,3.3) # include=0"
    ring = (size(30, 35, 9.5, 9.5) < 1) & (size(30, 35, 3.3, 3.3) > 1)
    np.testing.assert_array_equal(ds9_mask(text, header(-1), WINDOW), ring)


def test_a_polygon_on_the_sky_holds_the_same_pixels_as_in_the_image():
    from astropy.wcs import WCS

    corners = np.array([[10.3, 12.1], [50.2, 20.4], [25.7, 55.6]])
    places = WCS(header(-1)).pixel_to_world(*(corners.T - 1)).galactic
    on_sky = np.column_stack([places.l.deg, places.b.deg])
    texts = (
        f"{frame};polygon({','.join(map(str, points.ravel()))})"
        for frame, points in (("image", corners), ("galactic", on_sky))
    )
    np.testing.assert_array_equal(*(ds9_mask(text, header(-1), WINDOW) for text in texts))


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("detector;circle(9,9,9)", "'detector' is not read"),
        ("image;circle(9,9)", r"circle\(9,9\) cannot be read"),
        ("image;polygon(1,2,3)", "cannot be read"),
        ("fk5;circle(150,95,1)", "cannot be read in the frame fk5"),
    ],
)
def test_what_cannot_be_placed_is_refused(text, complaint):
    with pytest.raises(InputError, match=complaint):
        ds9_mask(text, header(-1), WINDOW)
