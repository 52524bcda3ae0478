"""Mass and light profiles as pure functions in one `registry`, and the `Lens` that sums them.

The mass profiles are grouped by family, and each has its deflection and its potential side by side:

    mass.py               EPL, PEMD, SIE, SIS and POINT_MASS
    external_fields.py    SHEAR, SHEAR_GAMMA_PSI and CONVERGENCE
    multipoles.py         MULTIPOLE
    nfw.py                NFW and TNFW
    haloes.py             PJAFFE, SUBHALO and NFW_ELLIPSE_POTENTIAL

To add a mass profile, write two functions in the file of its family, or in a new file that you add
to the import below:

    @profile("SOFT_SPHERE", limits={"theta_E": POSITIVE, "core": POSITIVE})
    def soft_sphere(
        x: Array, y: Array, theta_E: float, core: float, center_x: float = 0, center_y: float = 0
    ) -> Deflection:
        dx, dy = x - center_x, y - center_y
        scale = theta_E / np.maximum(np.sqrt(dx**2 + dy**2 + core**2), 1e-9)
        return scale * dx, scale * dy

    @potential_of("SOFT_SPHERE")
    def _soft_sphere_potential(
        x: Array, y: Array, theta_E: float, core: float, center_x: float, center_y: float
    ) -> Array:
        return theta_E * np.sqrt((x - center_x) ** 2 + (y - center_y) ** 2 + core**2)

x and y are 1-D arrays in arcseconds, which the functions must not change. The deflection is in
arcseconds, and the potential in square arcseconds. The first function's other arguments become the
keys of a job's `[[mass]]` table, and a key with a default may be left out. Use lenstronomy's names
for the profile and its parameters where it has them, as exports pass them on.

That is all that a fit needs. `pytest tests/profiles` finds the new profile by itself, and checks
that the deflection is finite and is the gradient of the potential. To compare it with lenstronomy
too, add a row to `MASSES` in tests/profiles/test_profiles.py. Users look profiles up in
docs/job-file.md, so list it there, or else tests/test_docs.py fails.

Some extras go by the names of the keys. The search, and the checks of a mask and of units, use a
key called `theta_E`. A new key can get a symbol and a unit in results/labels.py, a strength can get
an upper limit through `_STRENGTHS` in model/parameters.py, and a halo its mass in
results/derived.py.

A light profile is one function in light.py. A mass profile can also live outside the package: see
`registry.register_mass_profile`.
"""

# Importing these modules fills the registry.
from slit_hpc.profiles import (  # noqa: F401
    external_fields,
    galaxy,
    haloes,
    light,
    mass,
    multipoles,
    nfw,
    points,
)
