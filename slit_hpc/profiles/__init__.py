"""Mass and light profiles as pure functions, in one registry."""

from slit_hpc.profiles import galaxy, haloes, light, mass, points, potentials  # noqa: F401  (importing them fills the registry)
