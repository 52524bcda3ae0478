"""The key `noise_growth`: the photon noise, with what is claimed of it checked against the image.

A map, an exposure time or a header card each claim a growth of the variance with brightness. The
image's own growth is measured with some error. So each claim gets a penalty in χ², to which its
misfit to the image is added, and the claim with the least sum is taken. The noise as it was given
has the lowest penalty. Other readings of the same numbers come next, because they are more precise
than the measurement, which has the highest.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slit_hpc.data.files import DataFiles
from slit_hpc.data.noise.photons import (
    light_above_sky,
    measure_photons,
    split_variance,
)
from slit_hpc.data.noise.reader import (
    GivenNoise,
    electrons_by_header,
    is_measured_key,
    keeps_growth,
    rounded,
)
from slit_hpc.data.noise.sky import SkyNoise
from slit_hpc.data.table import is_number
from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import Observation
from slit_hpc.model.settings.noise import NOISE

_PHOTON_KEYS = "exposure_time", "gain"
_MEASURED = "how the image's noise grows with brightness"


class _Parts(NamedTuple):
    """A given noise, taken apart. Its variance is about `sky` × (1 + `growth` × `light`)."""

    sky: Array
    growth: float
    photons: float  # the variance that one unit of light adds
    light: Array  # above the sky, in the image's unit, and raised where the exposure is short


class _Claim(NamedTuple):
    """One value that the growth may have, in the inverse of the image's unit."""

    penalty: float  # in χ²
    growth: float
    source: str = ""  # where it comes from; empty for the noise as it is given


def grown_noise(
    files: DataFiles,
    observation: Observation,
    given: GivenNoise,
    valid: Array,
    sky_under: Callable[[Array, Array], SkyNoise | None],
    ripples: Callable[[], Array],
) -> Array | None:
    """Return each pixel's 1σ with the stated or the measured growth, or None to keep it as given.

    `sky_under` measures the sky in units of a map of the noise, on the pixels that are given.
    `ripples` measures drizzling's ripples, which are not photons.
    """
    table = files.table
    if keeps_growth(table):
        return None
    parts = _parts(observation, given, valid)
    if is_measured_key(table, "noise_growth", "image"):
        sky = sky_under(np.sqrt(parts.sky), valid)
        smooth = replace(observation, image=observation.image - ripples())
        claim = _best_claim(files, smooth, given, parts, valid, sky)
        if not claim.source:
            files.imply("noise_growth", False, "the image, which agrees with the noise as it is")
            return None
        _state(files, claim, parts, is_news=not given.is_measured)
    elif not is_number(table["noise_growth"]):
        table.refuse("noise_growth", 'must be a number, "image" or false')
    growth = table.number("noise_growth", 0, 1e100)
    return np.where(valid, np.sqrt(parts.sky * (1 + growth * parts.light)), observation.noise)


def _parts(observation: Observation, given: GivenNoise, valid: Array) -> _Parts:
    """Split a given noise into the sky's variance and its growth with light.

    A map keeps its pattern of depth in the sky's part, so that only its growth is replaced.
    """
    sky, growth = np.where(valid, given.variance, np.median(given.variance[valid])), 0.0
    light = light_above_sky(observation.image, np.ones(sky.shape), valid)
    if given.may_rise:
        sky, growth = split_variance(sky, np.where(valid, observation.image, 0), light, valid)
    level = float(np.median(sky[valid]))
    if given.electrons is None:
        return _Parts(sky, growth, growth * level, light)
    electrons = np.broadcast_to(given.electrons, sky.shape)
    usual = float(np.median(electrons[valid]))
    kept = max(
        float(np.median((observation.image - light)[valid])), 0
    )  # the sky, if it is still there
    if np.ptp(electrons[valid]):
        light = light * usual / np.where(valid, electrons, usual) * level / sky
    photons = growth * level + 1 / usual
    return _Parts(sky, photons / (level + kept / usual), photons, light)


def _best_claim(
    files: DataFiles,
    observation: Observation,
    given: GivenNoise,
    parts: _Parts,
    valid: Array,
    sky: SkyNoise | None,
) -> _Claim:
    """Return the claim whose penalty and misfit to the image have the least sum."""
    is_guessed = any(key in files.implied for key in ("weight_scale", *_PHOTON_KEYS))
    is_sound = not (is_guessed or given.is_measured)
    is_map = given.may_rise and given.electrons is None and parts.growth > 0
    claims = [_Claim(0.0, parts.growth)]
    if sky:
        used = sky.used if "sky_image" not in files.table else valid & (parts.light <= 0)
        stated = float(np.median(observation.noise[used] ** 2 / parts.sky[used]))
        is_right = abs(sky.rms / stated**0.5 - 1) < sky.margin
        is_sound &= is_right
        # A formula counts electrons that nothing has spread, unless the user vouches for it.
        is_plain = is_right and not sky.is_correlated and parts.growth > 0
        if not (is_sound or is_plain or is_map):
            claims = [_Claim(2.0, parts.growth)]
    elif is_sound:
        return claims[0]
    photons = measure_photons(observation.image, parts.sky, parts.light, valid)
    if photons is None:
        return claims[0]
    penalties = NOISE.penalties_against_map if is_map else NOISE.penalties_against_guess
    measuring, other = NOISE.penalties_against_sound_noise if is_sound else penalties
    claims.append(_Claim(measuring, photons.growth, _MEASURED))
    if sky:
        claims += _other_readings(files, parts, sky, used, other)
    best = min(claims, key=lambda claim: claim.penalty + photons.misfit(claim.growth))
    if is_sound and abs(_change(parts, best.growth) - 1) < NOISE.negligible_photon_change:
        return claims[0]
    return best


def _other_readings(
    files: DataFiles, parts: _Parts, sky: SkyNoise, used: Array, penalty: float
) -> Iterator[_Claim]:
    """Yield the growths that follow if the stated photons are right, whatever the sky's noise.

    Resampling keeps the variance of a large area, and so lowers that of each pixel by its spread.
    """
    level, light = float(np.median(parts.sky[used])), float(parts.light[used].mean())
    variances = []  # of one unit of light
    if parts.growth > 0:
        variances += [
            (
                parts.photons / sky.spread,
                "the photon noise that you gave, corrected for correlated pixels",
            ),
            (parts.photons, "the photon noise that you gave, and the measured sky noise"),
        ]
    source = "the gain or exposure time in the header, which the image's noise confirms"
    variances += [(1 / (n * sky.spread), source) for n in electrons_by_header(files)]
    for rank, (variance, source) in enumerate(variances):
        if (rest := sky.rms**2 * level - variance * light) > 0:
            yield _Claim(penalty + rank / 2, variance / rest, source)


def _change(parts: _Parts, growth: float) -> float:
    """Return the factor by which a growth changes the brightest pixels' noise, over the sky's."""
    light = np.percentile(parts.light, 99.8)
    return float(np.sqrt((1 + growth * light) / (1 + parts.growth * light)))


def _state(files: DataFiles, claim: _Claim, parts: _Parts, is_news: bool) -> None:
    """Fill in the growth, in place of any photons that were taken from the header."""
    growth = rounded(claim.growth)
    files.imply("noise_growth", growth, claim.source)
    for key in _PHOTON_KEYS:
        if key in files.implied and "weight_map" in files.table:
            del files.implied[key], files.table.content[key]
    if is_news and abs((change := _change(parts, growth)) - 1) > NOISE.negligible_photon_change:
        files.notes.append(
            f"the noise of the brightest pixels was multiplied by {change:.2g}, against the sky's, "
            f"to match the image. To state that, set data.noise_growth = {growth:g}; to keep it as "
            "given, set it to false"
        )
