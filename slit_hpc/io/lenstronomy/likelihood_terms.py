"""Which of lenstronomy's `kwargs_likelihood` a job can state. Any other term is refused."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.io.lenstronomy.names import NAMES

_CARRIED = (
    "image_likelihood_mask_list",
    *(names.prior for names in NAMES.values()),
    "prior_special",
    "kwargs_pixelbased",
)
# These only tune a term that another key switches on.
_TUNING = (
    *("image_position_uncertainty", "source_position_sigma", "max_num_images", "linear_prior"),
    *("time_delay_measurement_bool_list", "bimodal_time_delay_measurement", "kwargs_flux_compute"),
    *("kin_lens_idx", "kin_lens_light_idx", "tracer_likelihood_mask"),
)
_ALWAYS_ON = ("image_likelihood", "check_bounds", "bands_compute")
# These are terms on the images of point sources, and so are nothing in a model without any.
_OF_POINTS = (
    *("astrometric_likelihood", "image_position_likelihood", "source_position_likelihood"),
    *("source_position_tolerance", "force_no_add_image", "restrict_image_number"),
)
_INSTEAD = {  # by a part of the key
    "lognormal": "A job's priors are uniform, log-uniform or Gaussian",
    "kde": "A job's priors are uniform, log-uniform or Gaussian",
    "time_delay": "In a job file, [time_delays] takes measured delays",
    "position": "In a job file, [quasar] fits the positions of a quasar's images",
}


def is_set(value: Any) -> bool:
    """Whether a keyword argument has a value other than None, False, zero or an empty one."""
    return bool(np.any(value)) if isinstance(value, np.ndarray) else bool(value)


def check_likelihood(likelihood: Mapping[str, Any], has_points: bool) -> None:
    """Refuse each prior and each term of the likelihood that a job would lack."""
    for key, value in likelihood.items():
        label = f"kwargs_likelihood[{key!r}]"
        if key in _ALWAYS_ON:
            if value is not None and not np.all(value):
                raise InputError(
                    f"{label} = {value!r}: a job always fits its image, within its bounds"
                )
        elif is_set(value) and key not in (
            *_CARRIED,
            *_TUNING,
            *(() if has_points else _OF_POINTS),
        ):
            instead = next((text for part, text in _INSTEAD.items() if part in key), None)
            raise InputError(
                f"{label} has no counterpart here, and the posterior would differ without it. "
                f"{instead or 'These are carried over: ' + ', '.join(_CARRIED)}. "
                "To fit without it, leave it out"
            )
