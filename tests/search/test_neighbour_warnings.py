"""Which neighbours get a warning, in what words, and how often among several bands."""

from slit_hpc.search.neighbour_warnings import neighbour_warnings, without_repeats
from slit_hpc.search.neighbours import Neighbour


def neighbour(x, y, flux, is_arc=False):
    return Neighbour((x, y), flux, 0.1, None, is_arc)


def warnings_of(*neighbours):
    return neighbour_warnings(neighbours, centre=(0, 0), flux=100.0, theta_E=1.2, radius=2.0)


def test_a_near_arc_and_a_bright_galaxy_are_named_and_far_or_faint_ones_are_not():
    harmless = neighbour(0, 3.5, 1, is_arc=True), neighbour(5, 0, 25), neighbour(1, 0, 2)
    arc, galaxy = warnings_of(neighbour(0, -2.5, 1, is_arc=True), neighbour(2, 0.5, 25), *harmless)
    assert arc.text.startswith("An arc at (0.00, -2.50) is no image of this source, and is masked.")
    assert galaxy.text == (
        "A second galaxy at (2.00, 0.50), with 25% of the lens's light, may bend the arcs too. "
        "Add an SIS there, with a theta_E near 0.60."
    )


def test_a_later_band_adds_only_the_kinds_of_warning_that_are_new():
    first = warnings_of(neighbour(2, 0.5, 25), neighbour(-1.5, 0, 16))
    second = warnings_of(neighbour(2.02, 0.49, 30), neighbour(0, -2.5, 1, is_arc=True))
    kept = without_repeats([[], first, second, second])
    assert [(w.kind, w.place) for w in kept] == [
        ("galaxy", (2, 0.5)),
        ("galaxy", (-1.5, 0)),
        ("arc", (0, -2.5)),
    ]
