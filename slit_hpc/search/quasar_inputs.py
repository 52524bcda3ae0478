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

_USUAL, _TOO_SHARP = 0.8, 1.2  # of a quasar's images; and of those far narrower than the PSF
_FINEST = 5  # PSF pixels to one of the image's
_REACH = 1.0  # arcseconds, by which images may be apart
_ERROR = 0.3  # pixels, of a shift
_DETECTED = 5.0  # σ


def with_quasars_psf(
    inputs: Inputs, seen: Observation, given: Entries, hints: Hints
) -> tuple[Inputs, Observation]:
    """With any sampling of the PSF that no file states, and the variance map in its file."""
    if "psf_supersampling" not in given and "psf_header" not in inputs.data:
        # Points measure the PSF's width, where the spectrum that the reader went by only bounds it.
        assumed = inputs.data.get("psf_supersampling", 1)
        trials = {1: _sharpness(inputs.observe(psf_supersampling=1)[0], hints)}
        for factor in range(2, _FINEST + 1):
            if not trials[factor - 1] > (_TOO_SHARP if factor == 2 else _USUAL):
                break
            finer = inputs.observe(psf_supersampling=factor, psf_effective=False)[0]
            trials[factor] = _sharpness(finer, hints)
        if (factor := min(trials, key=lambda n: abs(math.log(trials[n] / _USUAL)))) != assumed:
            inputs, seen = complete_inputs({**given, "psf_supersampling": factor}, inputs.frame)
            source = "the width of the quasar's images, against the PSF's"
            inputs.add("psf_supersampling", factor, source)
    files = inputs.observe()[1]
    if extension := files.opened["psf"].companions.get("psf_variance"):
        name = FitsName(files.names["psf"].path, extension)
        inputs.add("psf_variance", str(name), f"{name.path.name}[{extension}]")
    return inputs, seen


def _sharpness(seen: Observation, hints: Hints) -> float:
    """The lesser of the two brightest peaks', as the other may be a cosmic ray."""
    near = near_lens(seen, hints.centre or seen.grid.centre, hints.theta_E)
    return max(float(find_points(near, 3).sharpness[:2].min(initial=10.0)), 0.01)


def register_quasar(observations: Sequence[Observation], hints: Hints) -> tuple[list[Placing], int]:
    """As `register`. The image that shows the most images of the quasar, and best, leads."""
    if len(observations) == 1:
        return [Placing((0.0, 0.0))], 0
    expected = hints.centre or observations[0].grid.centre
    near = [near_lens(own, expected, hints.theta_E) for own in observations]
    found = [find_points(own) for own in near]
    chosen = [p.only(quasar_among(own, p, expected)) for own, p in zip(near, found, strict=True)]
    merits = [(p.cores.size, np.min(p.cores / p.errors, initial=np.inf)) for p in chosen]
    lead = merits.index(max(merits))
    if not (places := chosen[lead].positions).size:
        raise no_quasar(found[lead])
    placings = []
    for own in near:
        fit = PointFit(own)
        points = fit.fitted(places + fit.common_shift(places, _REACH), 5)
        weights = np.square(points.cores / points.errors) * (points.cores > 0)
        if weights.max() < _DETECTED**2:
            placings.append(Placing((0.0, 0.0)))
            continue
        x, y = np.average(places - points.positions, axis=0, weights=weights).tolist()
        placings.append(Placing((x, y), _ERROR * own.grid.pixel_scale, "the quasar's images"))
    return from_first(placings, lead), lead
