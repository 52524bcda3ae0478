"""What lenstronomy calls each group of components, in each of its dictionaries."""

from typing import NamedTuple


class Names(NamedTuple):
    """The keys under which lenstronomy keeps one group of components."""

    profiles: str  # in kwargs_model
    parameters: str  # in kwargs_params
    result: str  # in kwargs_result
    prior: str  # in kwargs_likelihood


NAMES = {
    "mass": Names("lens_model_list", "lens_model", "kwargs_lens", "prior_lens"),
    "lens_light": Names(
        "lens_light_model_list", "lens_light_model", "kwargs_lens_light", "prior_lens_light"
    ),
    "source_light": Names(
        "source_light_model_list", "source_model", "kwargs_source", "prior_source"
    ),
    "point_source": Names("point_source_model_list", "point_source_model", "kwargs_ps", "prior_ps"),
}

# Keys that lenstronomy requires, with no effect on a job's profiles: r_E is for m = 1.
IDLE = {"MULTIPOLE": {"r_E": 1.0}}
