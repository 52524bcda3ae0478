"""The constants that shape the GALAXY under pixelated lens light."""

from dataclasses import dataclass


@dataclass(frozen=True)
class GalaxyBaseSettings:
    """How smooth its profile is. Any shoulder at the ring's radius would be taken from the arcs."""

    smoothness: float = 1.0
    """The range in ln σ over which the fluxes of its Gaussians rise and fall together. A ring is
    far narrower."""

    flux_sd: float = 0.5
    """The prior's width on the flux in each such range, as a share of it. It is wide, so that the
    profile is in effect solved together with the source."""

    ripple: float = 0.015
    """The base's `rms_m0`: the share of its light by which the profile may vary on finer scales.
    What a real galaxy has beyond that is left to the pixels."""

    smoothing_error: float = 0.05
    """The share of the light that counts as noise when the fitted profile is smoothed, so that its
    bright core does not outweigh its outskirts."""


GALAXY_BASE = GalaxyBaseSettings()
