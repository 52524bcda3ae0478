"""Bias, z = (estimate - truth) / sd, and coverage, over many fits."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slit_hpc.model.job import Address
from slit_hpc.workflows.calibration.record import Record

COMBINED = "combined"
TRAITS = ("source", "lens", "configuration", "camera", "renderer")


class Miss(NamedTuple):
    """One estimate of one parameter, against its truth."""

    mock: int
    name: str
    error: float
    sd: float

    @property
    def z(self) -> float:
        return self.error / self.sd


@dataclass(frozen=True)
class Score:
    """Coverage is the share of |z| below 1 and below 1.96. Errors treat mocks as independent."""

    n: int
    mean_z: float
    rms_z: float
    rms_z_error: float | None  # None for a single mock
    coverage_68: float
    coverage_95: float
    bias: float | None  # these two only for a single parameter
    median_sd: float | None


@dataclass(frozen=True)
class Table:
    """One method at one r_pix, or at all of them combined. Failed fits have no z."""

    fits: int
    failed: int
    parameters: dict[str, Score]
    mass: Score | None  # over the parameters of the mass model
    overall: Score | None


def misses(records: Sequence[Record], method: str) -> list[Miss]:
    """Each mock's equal-weight mixture of its records. A mock with a failed one gives none."""
    found = []
    for mock, group in _grouped(records, lambda r: r.mock).items():
        if all(method in record.estimates for record in group):
            for name, true in group[0].truth.items():
                value, sd = np.transpose([record.estimates[method][name] for record in group])
                spread = math.sqrt(np.mean(sd**2) + value.var())
                found.append(Miss(mock, name, float(value.mean() - true), spread))
    return found


def score(found: Sequence[Miss]) -> Score:
    """The statistics of some misses."""
    z = np.array([miss.z for miss in found])
    rms = math.sqrt(np.mean(z**2))
    # The parameters of one mock are correlated, so the error comes from the scatter of mocks.
    excess = [sum(m.z**2 - rms**2 for m in g) for g in _grouped(found, lambda m: m.mock).values()]
    error = None
    if len(excess) > 1 and rms:
        error = float(np.std(excess, ddof=1)) * math.sqrt(len(excess)) / z.size / (2 * rms)
    single = len({miss.name for miss in found}) == 1
    return Score(
        n=len(found),
        mean_z=float(z.mean()),
        rms_z=rms,
        rms_z_error=error,
        coverage_68=float(np.mean(np.abs(z) < 1)),
        coverage_95=float(np.mean(np.abs(z) < 1.96)),
        bias=float(np.mean([miss.error for miss in found])) if single else None,
        median_sd=float(np.median([miss.sd for miss in found])) if single else None,
    )


def selections(records: Sequence[Record], method: str) -> dict[str, list[Record]]:
    """The method's records at each r_pix and, if there are several, at all of them."""
    tried = sorted((r for r in records if r.tried(method)), key=lambda r: (r.r_pix, r.mock))
    parts = _grouped(tried, lambda r: f"{r.r_pix:g}")
    if len(parts) > 1:
        parts[COMBINED] = tried
    return parts


def table(records: Sequence[Record], method: str) -> Table:
    """The scores of one selection."""
    found = misses(records, method)
    fits, mass = len({r.mock for r in records}), _of_mass(found)
    return Table(
        fits=fits,
        failed=fits - len({miss.mock for miss in found}),
        parameters={name: score(g) for name, g in _by_name(found).items()},
        mass=score(mass) if mass else None,
        overall=score(found) if found else None,
    )


def by_trait(records: Sequence[Record], method: str) -> dict[str, dict[str, Score]]:
    """The mass model's score for each kind of source, lens and so on, where those vary."""
    traits = {record.mock: record.traits for record in records}
    found = _of_mass(misses(records, method))
    scores: dict[str, dict[str, Score]] = {}
    for trait in TRAITS:
        groups = defaultdict(list)
        for miss in found:
            groups[str(traits[miss.mock].get(trait))].append(miss)
        if len(groups) > 1:
            scores[trait] = {value: score(groups[value]) for value in sorted(groups)}
    return scores


def agreement(records: Sequence[Record]) -> dict[str, float] | None:
    """Chains against the Laplace errors of the same fits. Shifts are in the chain's sd."""
    both = [r.estimates for r in records if {"chain", "laplace"} <= r.estimates.keys()]
    if not both:
        return None
    pairs = [(*e["chain"][name], *e["laplace"][name]) for e in both for name in e["chain"]]
    mean, sd, best, laplace_sd = np.transpose(pairs)
    ratio, shift = sd / laplace_sd, (mean - best) / sd
    return {
        "chains": len(both),
        "median_sd_ratio": float(np.median(ratio)),
        "lowest_sd_ratio": float(ratio.min()),
        "highest_sd_ratio": float(ratio.max()),
        "rms_shift": math.sqrt(np.mean(shift**2)),
        "largest_shift": float(np.abs(shift).max()),
    }


def flux_errors(records: Sequence[Record]) -> dict[str, dict[str, float]]:
    """recovered / true - 1 for each kind of light. Point images count together."""
    errors = defaultdict(list)
    for record in records:
        for name, (recovered, true) in record.fluxes.items():
            if true:
                errors[Address.of(name).group].append(recovered / true - 1)
    return {
        name: {
            "n": len(values),
            "mean": float(np.mean(values)),
            "rms": math.sqrt(np.mean(np.square(values))),
            "worst": max(values, key=abs),
        }
        for name, values in errors.items()
    }


def _of_mass(found: Iterable[Miss]) -> list[Miss]:
    return [miss for miss in found if Address.of(miss.name).group == "mass"]


def _by_name(found: Sequence[Miss]) -> dict[str, list[Miss]]:
    """Components keep their order, though a parameter may first appear in a later mock."""
    groups = _grouped(found, lambda miss: miss.name)
    labels = list(dict.fromkeys(Address.of(name).label for name in groups))
    return dict(sorted(groups.items(), key=lambda item: labels.index(Address.of(item[0]).label)))


def _grouped(items: Iterable, key: Callable) -> dict:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)
