"""Space cameras: their pixels, point-spread functions and noise."""

import math
from dataclasses import dataclass

import numexpr
import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage

from slit_hpc.model.arrays import Array
from slit_hpc.model.observation import EFFECTIVE_SAMPLING, EffectivePsf

_ARCSEC_PER_MICRON = 0.0859  # λ / D of Hubble's mirror, for λ = 1 micron
_HUBBLE_MIRROR = 2.4  # its diameter, in metres
_HIT_HEIGHT = 20, 300  # the range of cosmic rays' heights, in units of the sky's noise
_PUPIL_SAMPLES = 256  # along a side of the array that holds the pupil
_PSF_SIDE = 25  # in pixels of the image
_DEMO_SAMPLING = 3  # samples across a pixel, from which a PSF on whole pixels is binned

Psf = EffectivePsf | Array  # a plain array blurs an image after it has been binned


@dataclass(frozen=True)
class Camera:
    """A camera behind a space telescope, whose images are in counts per second."""

    pixel_scale: float  # in arcseconds
    wavelength: float  # in microns
    background_rms: float  # in counts per second
    exposure_time: float  # in seconds
    mirror: float = _HUBBLE_MIRROR  # the diameter, in metres

    def noise(self, image: Array) -> Array:
        """Each pixel's rms noise, from the background and the photons (Galan et al.

        2021, Eq. 10).
        """
        terms = {"image": image, "rms": self.background_rms, "time": self.exposure_time}
        return numexpr.evaluate("sqrt(rms**2 + where(image > 0, image, 0) / time)", terms)

    def psf(self, rng: Generator, blur: float) -> Array:
        """A random PSF of unit flux on whole pixels, blurred by a Gaussian of `blur` pixels."""
        fine = self._optics(rng, blur, _DEMO_SAMPLING)
        first = _PUPIL_SAMPLES // 2 - _PSF_SIDE * _DEMO_SAMPLING // 2
        window = slice(first, first + _PSF_SIDE * _DEMO_SAMPLING)
        psf = fine[window, window].reshape(2 * (_PSF_SIDE, _DEMO_SAMPLING)).sum(axis=(1, 3))
        return psf / psf.sum()

    def effective_psf(self, rng: Generator, blur: float) -> EffectivePsf:
        """A random PSF that is sampled finer than the pixels, and includes a pixel's own width.

        It is the diffraction pattern of an obstructed mirror with random aberrations, blurred by a
        Gaussian of `blur` pixels.
        """
        fine = boxed(self._optics(rng, blur, EFFECTIVE_SAMPLING), EFFECTIVE_SAMPLING)
        half_side = _PSF_SIDE // 2 * EFFECTIVE_SAMPLING
        window = slice(_PUPIL_SAMPLES // 2 - half_side, _PUPIL_SAMPLES // 2 + half_side + 1)
        return normalised(fine[window, window])

    def _optics(self, rng: Generator, blur: float, sampling: int) -> Array:
        aberrations, roll = rng.normal(0, 0.05, 5), rng.uniform(0, math.pi / 2)
        step, colours = self.pixel_scale / sampling, self.wavelength * np.array([0.92, 1.08])
        fine = sum(self._diffraction(colour, step, aberrations, roll) for colour in colours)
        return ndimage.gaussian_filter(fine, blur * sampling)

    def _diffraction(
        self, wavelength: float, step: float, aberrations: Array, roll: float
    ) -> Array:
        """The diffraction pattern at one wavelength, of unit flux, on samples `step` arcsec apart.

        `aberrations` are defocus, astigmatism and coma, in microns at the mirror's rim.
        """
        axis = fft.fftfreq(_PUPIL_SAMPLES, step) * 2 * _ARCSEC_PER_MICRON * wavelength
        axis *= _HUBBLE_MIRROR / self.mirror
        z = (axis + 1j * axis[:, np.newaxis]) * np.exp(1j * roll)
        u, v, r2 = z.real, z.imag, np.abs(z) ** 2
        clear = (r2 < 1) & (r2 > 0.33**2) & (np.minimum(np.abs(u), np.abs(v)) > 0.015)
        modes = [2 * r2 - 1, u * u - v * v, 2 * u * v, (3 * r2 - 2) * u, (3 * r2 - 2) * v]
        phase = 2 * math.pi / wavelength * np.tensordot(aberrations, modes, 1)
        intensity = fft.fftshift(np.abs(fft.fft2(clear * np.exp(1j * phase))) ** 2)
        return intensity / intensity.sum()


CAMERAS = {
    "uvis": Camera(0.04, 0.6, 0.006, 2400.0),
    "acs": Camera(0.05, 0.8, 0.008, 2200.0),
    "ir-fine": Camera(0.065, 1.25, 0.025, 2400.0),
    "ir": Camera(0.08, 1.55, 0.05, 2000.0),
    "wfpc2": Camera(0.1, 0.8, 0.015, 1600.0),
}


def normalised(values: Array) -> EffectivePsf:
    """The effective PSF with these values, scaled so that a star's pixels sum to 1."""
    return EffectivePsf(values / EffectivePsf(values).on_pixels().sum())


def boxed(picture: Array, width: float, power: int = 1) -> Array:
    """Average a smooth picture over a square that is `width` pixels wide.

    `power=-1` undoes that.
    """
    down, across = (np.sinc(width * fft.fftfreq(n)) ** power for n in picture.shape)
    return fft.ifft2(fft.fft2(picture) * np.outer(down, across)).real


def resampled(psf: EffectivePsf) -> tuple[EffectivePsf, Array]:
    """The PSF and the noise's correlation, in an image interpolated from pixels thrice as large."""
    tent = np.array([1.0, 2, 3, 2, 1])
    spaced = np.zeros(EFFECTIVE_SAMPLING * (tent.size - 1) + 1)
    spaced[::EFFECTIVE_SAMPLING] = tent
    line = np.correlate(tent, tent, "full") / (tent @ tent)
    return normalised(blurred(psf.values, np.outer(spaced, spaced))), np.outer(line, line)


def drizzle_correlation(share: float) -> Array:
    """The correlation of noise in which each pixel takes `share` of each neighbour's value."""
    line = np.correlate([share, 1, share], [share, 1, share], "full")
    return np.outer(line, line) / line.max() ** 2


def unit_noise(shape: tuple[int, int], correlation: Array | None, rng: Generator) -> Array:
    """Gaussian noise of unit variance, with the coefficients `correlation` at each lag, if any."""
    if correlation is None:
        return rng.normal(size=shape)
    padded = np.add(shape, correlation.shape)
    power = np.zeros(padded)
    power[: correlation.shape[0], : correlation.shape[1]] = correlation
    power = fft.fft2(np.roll(power, [-(n // 2) for n in correlation.shape], (0, 1))).real
    power = power.clip(min=0)  # an estimated correlation need not be positive definite
    field = fft.ifft2(fft.fft2(rng.normal(size=padded)) * np.sqrt(power / power.mean()))
    return field.real[: shape[0], : shape[1]]


def cosmic_rays(shape: tuple[int, ...], count: int, rng: Generator) -> Array:
    """An image of short tracks, which no PSF blurs, in units of the sky's noise."""
    hits = np.zeros(shape)
    for _ in range(count):
        start, angle = rng.uniform(0, shape), rng.uniform(0, math.pi)
        track = start + np.arange(rng.integers(1, 4))[:, None] * [math.sin(angle), math.cos(angle)]
        rows, columns = np.clip(track, 0, np.subtract(shape, 1)).astype(int).T
        hits[rows, columns] = math.exp(rng.uniform(*np.log(_HIT_HEIGHT)))
    return hits


def as_stored(image: Array) -> Array:
    """Round an image to single precision, which hides the digits that differ between processors."""
    return image.astype(np.float32).astype(float)


def blurred(image: Array, psf: Array) -> Array:
    """The image seen through the PSF, with no light from beyond its edges."""
    full = np.add(image.shape, psf.shape)
    result = fft.irfft2(fft.rfft2(image, full) * fft.rfft2(psf, full), full)
    return result[psf.shape[0] // 2 :, psf.shape[1] // 2 :][: image.shape[0], : image.shape[1]]


def point_image(shape: tuple[int, int], column: float, row: float, psf: Psf) -> Array:
    """The image of a point of unit flux: the PSF, moved to that pixel by sinc interpolation."""
    psf, fine = (psf.values, EFFECTIVE_SAMPLING) if isinstance(psf, EffectivePsf) else (psf, 1)

    def drawn(rows: Array, columns: Array) -> Array:
        down, across = (
            _tapered_sinc(np.subtract.outer(fine * offsets, np.arange(k) - k // 2))
            for offsets, k in zip((rows, columns), psf.shape, strict=True)
        )
        return down @ psf @ across.T

    total = psf[::fine, ::fine].sum()
    around = np.arange(-max(psf.shape), max(psf.shape))
    flux = drawn(around - row % 1, around - column % 1).sum()  # the PSF's rim depends on the offset
    return drawn(np.arange(shape[0]) - row, np.arange(shape[1]) - column) * total / flux


def _tapered_sinc(distance: Array) -> Array:
    """A sinc under a Gaussian.

    A bare one would ring along a bright point's whole row and column.
    """
    return np.sinc(distance) * np.exp(-((distance / 3.5) ** 2) / 2)
