"""What a quasar's images tell of the inputs: how the PSF is sampled, and how the bands align."""

import math
from collections.abc import Sequence

import numpy as np

from slit_hpc.data.fits.images import FitsName
from slit_hpc.data.inputs import Entries, Inputs, complete_inputs
from slit_hpc.fit.light.rough_points import PointFit
from slit_hpc.model.observation import Observation
from slit_hpc.search.first_look import Hints
from slit_hpc.search.quasar_look import no_quasar
from slit_hpc.search.quasar_points import find_points, near_lens, quasar_among
from slit_hpc.search.registration import Placing, from_first

_USUAL_SHARPNESS = 0.8  # the `RoughPoints.sharpness` of a quasar's images under the right PSF
_TOO_SHARP = 1.2  # the sharpness of images that are far narrower than the PSF
_MOST_SUPERSAMPLING = 5  # PSF pixels to one of the image's
_LARGEST_OFFSET = 1.0  # arcseconds by which two bands may be apart
_SHIFT_ERROR = 0.3  # pixels: the error of a band's measured shift
_DETECTION = 5.0  # σ that an image of the quasar must reach for a band to be aligned by it


def with_quasars_psf(
    inputs: Inputs, observation: Observation, given: Entries, hints: Hints
) -> tuple[Inputs, Observation]:
    """The inputs and their observation, with the PSF's sampling measured from the quasar.

    A sampling that the user or a header states is kept. Any map of variance in the PSF's file is
    added to the inputs too.
    """
    if "psf_supersampling" not in given and "psf_header" not in inputs.data:
        # Points measure the PSF's width. The reader's guess, from the image's power spectrum, only
        # bounds it.
        assumed = inputs.data.get("psf_supersampling", 1)
        trials = {1: _sharpness(inputs.observe(psf_supersampling=1)[0], hints)}
        for factor in range(2, _MOST_SUPERSAMPLING + 1):
            if not trials[factor - 1] > (_TOO_SHARP if factor == 2 else _USUAL_SHARPNESS):
                break
            finer = inputs.observe(psf_supersampling=factor, psf_effective=False)[0]
            trials[factor] = _sharpness(finer, hints)
        if (
            factor := min(trials, key=lambda n: abs(math.log(trials[n] / _USUAL_SHARPNESS)))
        ) != assumed:
            inputs, observation = complete_inputs(
                {**given, "psf_supersampling": factor}, inputs.frame
            )
            source = "the width of the quasar's images, against the PSF's"
            inputs.add("psf_supersampling", factor, source)
    files = inputs.observe()[1]
    if extension := files.opened["psf"].companions.get("psf_variance"):
        name = FitsName(files.names["psf"].path, extension)
        inputs.add("psf_variance", str(name), f"{name.path.name}[{extension}]")
    return inputs, observation


def _sharpness(observation: Observation, hints: Hints) -> float:
    """The lesser sharpness of the two brightest peaks, as the sharper may be a cosmic ray."""
    near = near_lens(observation, hints.centre or observation.grid.centre, hints.theta_E)
    return max(float(find_points(near, 3).sharpness[:2].min(initial=10.0)), 0.01)


def register_quasar(observations: Sequence[Observation], hints: Hints) -> tuple[list[Placing], int]:
    """Each band's shift onto the first, by the quasar's images, and the leading band's index.

    The band that shows the most images of the quasar, and shows them best, leads.
    """
    if len(observations) == 1:
        return [Placing((0.0, 0.0))], 0
    expected = hints.centre or observations[0].grid.centre
    near = [near_lens(cutout, expected, hints.theta_E) for cutout in observations]
    peaks = [find_points(cutout) for cutout in near]
    chosen = [
        p.only(quasar_among(cutout, p, expected)) for cutout, p in zip(near, peaks, strict=True)
    ]
    merits = [(p.cores.size, np.min(p.cores / p.errors, initial=np.inf)) for p in chosen]
    lead = merits.index(max(merits))
    if not (places := chosen[lead].positions).size:
        raise no_quasar(peaks[lead])
    placings = []
    for cutout in near:
        fit = PointFit(cutout)
        points = fit.fitted(places + fit.common_shift(places, _LARGEST_OFFSET), 5)
        weights = np.square(points.cores / points.errors) * (points.cores > 0)
        if weights.max() < _DETECTION**2:
            placings.append(Placing((0.0, 0.0)))
            continue
        x, y = np.average(places - points.positions, axis=0, weights=weights).tolist()
        placings.append(
            Placing((x, y), _SHIFT_ERROR * cutout.grid.pixel_scale, "the quasar's images")
        )
    return from_first(placings, lead), lead
