"""Finding the lensing potential of a mass profile by the profile's name."""

from collections.abc import Callable

from slit_hpc.errors import InputError
from slit_hpc.model.arrays import Array
from slit_hpc.profiles.multipoles import ELLIPTICAL_MULTIPOLE, elliptical_multipole_potential
from slit_hpc.profiles.registry import lookup


def potential_function(profile: str) -> Callable[..., Array]:
    """The function that gives a mass profile's lensing potential, in square arcseconds.

    Raises:
        InputError: The profile is a user's, and was registered without a potential.
    """
    if profile == ELLIPTICAL_MULTIPOLE:
        return elliptical_multipole_potential
    if (function := lookup("mass", profile).potential) is None:
        raise InputError(
            f"time delays need the potential of the mass profile {profile}; give "
            "register_mass_profile one, as potential="
        )
    return function
