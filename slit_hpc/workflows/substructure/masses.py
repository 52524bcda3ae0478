"""The masses, the limits and the convergence that follow from a finished search."""

import math

import numpy as np

from slit_hpc.results.derived import MASS_UNIT, einstein_mass
from slit_hpc.results.provenance import FORMAT_VERSION, Summary, made_from
from slit_hpc.workflows.substructure.free_form import Atoms, FreeForm
from slit_hpc.workflows.substructure.linear_scan import LinearScan
from slit_hpc.workflows.substructure.picture import Arcs
from slit_hpc.workflows.substructure.placement import at_best_fit
from slit_hpc.workflows.substructure.result import Feature, FreeFormScan, Subhalo, SubhaloScan
from slit_hpc.workflows.substructure.search import Host, Search

_MASS_POWER = 1.5  # a subhalo's mass over the Einstein mass is its b over θ_E, to this power


def subhalo_scan(host: Host, search: Search) -> SubhaloScan:
    """Weigh the subhaloes that were found, and map the least mass that would have been."""
    (scale, _), summary, shape = _mass_scale(host), _summary(host, search.scan), host.places.shape
    limit = scale * search.scan.limit(summary["threshold"] / search.share) ** _MASS_POWER
    rows = list[Summary]()
    for peak in search.peaks:
        row = peak._asdict() | peak.fitted(search.refit)
        b, sd = row["b"], row["b_sd"]
        low, mass, high = (np.maximum([b - sd, b, b + sd], 0) / host.theta_e) ** _MASS_POWER
        rows.append(row | {"mass": float(scale * mass), "mass_sd": float(scale * (high - low) / 2)})
    summary |= {
        "share_left": search.share,
        "least_mass": min(filter(math.isfinite, limit.tolist()), default=None),
        "detections": rows,
        "job": None,
    }
    return SubhaloScan(
        detections=tuple(Subhalo(**row) for row in rows),
        significance=search.scan.significance.reshape(shape),
        limit=limit.reshape(shape),
        grid=host.places,
        job=at_best_fit(search.refit) if rows else None,
        summary=summary,
        _arcs=Arcs(host.fit),
    )


def free_form_scan(host: Host, correction: FreeForm) -> FreeFormScan:
    """Sum the significant atoms into a map, and gather those that overlap into features."""
    atoms, places, features = Atoms(host.places, host.theta_e), host.places, list[Summary]()
    (fitted, convergence), summary = np.zeros((2, *places.shape)), _summary(host, correction)
    pixel_mass = _mass_scale(host)[0] * places.pixel_scale**2 / (math.pi * host.theta_e**2)
    amplitudes = correction.amplitudes(correction.count(host.false_alarm))
    terms = zip(correction.indices, correction.heights, amplitudes, strict=False)
    for index, height, amplitude in terms:
        fitted += (image := amplitude * atoms.image(tuple(index)))
        # The garrote of Breiman (1995) keeps an atom that barely passes from outshining a sure one.
        convergence += image * (1 - (summary["threshold"] / height) ** 2)
        x, y = map(float, places.to_sky(index[2], index[1]))
        near = (row for row in features if math.dist((x, y), (row["x"], row["y"])) < row["size"])
        if not (feature := next(near, None)):
            feature = {"x": x, "y": y, "size": float(atoms.sizes[index[0]]), "mass": 0.0}
            feature["significance"] = float(height)
            feature["false_alarm"] = correction.false_alarm(height)
            features.append(feature)
        core = image[image * amplitude > 0]  # the ring about a wavelet's core would cancel its mass
        feature["mass"] += pixel_mass * float(core.sum())
    for feature in features:
        column, row = np.round(places.to_pixel(feature["x"], feature["y"])).astype(int)
        feature["convergence"] = float(fitted[row, column])
    return FreeFormScan(
        detections=tuple(Feature(**feature) for feature in features),
        significance=correction.significance,
        convergence=convergence,
        grid=places,
        summary=summary | {"detections": features},
        _arcs=Arcs(host.fit),
    )


def _mass_scale(host: Host) -> tuple[float, str]:
    """The host's Einstein mass and its unit. Without redshifts it is 1, with no unit."""
    if redshifts := host.fit.job.redshifts:
        return MASS_UNIT * einstein_mass(host.theta_e, redshifts), "solMass"
    return 1.0, ""


def _summary(host: Host, scan: LinearScan | FreeForm) -> Summary:
    """The entries that the JSON files of both kinds of scan share."""
    return {
        "format_version": FORMAT_VERSION,
        "made_from": made_from([host.fit.job]),
        "grade": host.grade,
        "warnings": host.warnings,
        "r_pix": host.fit.r_pix,
        "theta_host": host.theta_e,
        "false_alarm_rate": host.false_alarm,
        "draws": scan.maxima.size,
        "threshold": scan.threshold(host.false_alarm),
        "highest": float(np.abs(scan.significance).max()),
        "mass_unit": _mass_scale(host)[1],
    }
