"""Chain files of formats 1 and 2, and the pilot states of versions 1 to 3 that they hold."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from slit_hpc.io.old_formats import UNNUMBERED_LIKELIHOOD
from slit_hpc.io.old_formats.job_file import upgrade_scores
from slit_hpc.model.arrays import Array
from slit_hpc.model.job import Job

_LAST_OLD_CHAIN, _LAST_OLD_PILOT = 2, 3
_OLD_QUASAR_PATTERNS = 400  # the modes of a quasar's PSF that those pilots marginalised


def upgrade_attributes(attributes: Mapping[str, Any], folder: Path) -> Mapping[str, Any]:
    """Return the root attributes of a chain file in `folder`, as today's format has them."""
    if attributes["format_version"] > _LAST_OLD_CHAIN:
        return attributes
    if diagnostics := json.loads(attributes.get("signs", "null")):
        diagnostics["edge_brightness"] = float(attributes["edge_brightness"])
        only_band = {k: v for k, v in diagnostics.items() if k != "grid_scatter"}
        diagnostics.setdefault("bands", [only_band])
    added = {
        "signs": json.dumps(diagnostics),
        "folder": json.dumps(str(folder)),
        "best_log_prob": "null",
    }
    return {**attributes, **added, "likelihood": UNNUMBERED_LIKELIHOOD}


def upgrade_description(description: Any, version: int) -> Any:
    """Return a stored job's JSON with a list of bands. Old chains held the first in the job."""
    if version > _LAST_OLD_CHAIN:
        return description
    job = dict(description["Job"])
    first = {"observation": job.pop("observation"), "origin": job.pop("origin")}
    if settings := job.pop("first_band", None):
        first["settings"] = settings
    job["bands"] = [{"Band": first}, *job.pop("further_bands", [])]
    for band in reversed(job["bands"]):
        origin = band["Band"]["origin"]["Origin"]
        job["path"], job["text"] = origin.pop("path"), origin.pop("text")
    if job.get("quasar") and job.get("redshifts"):  # its predicted delays held no sheet of mass
        job.setdefault("time_delays", {"TimeDelays": {"kappa_ext": None, "lambda_int": None}})
    if "search" in job:
        job["search"] = upgrade_scores(job["search"])
    return {"Job": job}


def upgrade_pilot(arrays: Mapping[str, Array], job: Job) -> Mapping[str, Array]:
    """Return the arrays of a job's stored pilot state, as today's version has them."""
    if arrays["version"] > _LAST_OLD_PILOT:
        return arrays
    if arrays["version"] == 1:
        arrays = _from_version_1(arrays, job)
    if job.is_multiband:
        arrays = {_with_first_label(name): array for name, array in arrays.items()}
    kept = {name: array for name, array in arrays.items() if not _is_of_old_base(name, job)}
    for name in [name for name in kept if name.endswith(".quasar.psf")]:
        kept[name.removesuffix("psf") + "patterns"] = np.array(_OLD_QUASAR_PATTERNS)
    return {**kept, "version": np.array(_LAST_OLD_PILOT + 1)}


def _is_of_old_base(name: str, job: Job) -> bool:
    """Tell whether an array described the Gaussians of one shape that lay under STARLETS.

    The weights do not suit a model without them, and so are learnt again for the pictures.
    """
    labels = (label for _, label, light in job.components() if light.profile == "STARLETS")
    return name.endswith((".galaxy_shape", *(f".amplitude_priors.{label}" for label in labels)))


def _with_first_label(name: str) -> str:
    """Add the label "data0" to the name of a first image's solver array, which once had none."""
    return re.sub(r"^solver\.(?!data\d)(?=\w+\.)", "solver.data0.", name)


def _from_version_1(old: Mapping[str, Array], job: Job) -> dict[str, Array]:
    """Upgrade version 1, with its one unnamed exposure and one vector for source and lens light."""
    shared = ("theta", "covariance")
    new = {k if k in shared or k.startswith("solver.") else f"data0.{k}": v for k, v in old.items()}
    new |= {
        "names": np.array(list(job.free()), str),
        "components": np.array(job.outline(), str),
        "exposures": np.array(["data0"]),
        "periods": np.zeros(old["theta"].size),
        "fallback": np.array(""),
        **dict.fromkeys(("grid_scatter", "least_match", "reach"), np.array(0.0)),
    }
    new.pop("solver.lens_light.floor", None)  # always -inf
    if "solver.x" in new:
        x, response, first = new.pop("solver.x"), new.pop("solver.response"), 0
        for block in ("solver.source", "solver.lens_light"):
            if f"{block}.precision" in new:
                part = slice(first, first + new[f"{block}.precision"][0].size)
                new[f"{block}.start"], new[f"{block}.response"] = x[part], response[:, part]
                first = part.stop
    return new
