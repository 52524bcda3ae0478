"""Bias, z = (estimate - truth) / sd, and coverage, over many fits."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slit_hpc.model.components import Address
from slit_hpc.workflows.calibration.record import Record

COMBINED = "combined"
TRAITS = ("source", "lens", "configuration", "camera", "renderer")


class Miss(NamedTuple):
    """One estimate of one parameter of one mock. `error` is the estimate less the truth."""

    mock: int
    name: str
    error: float
    sd: float

    @property
    def z(self) -> float:
        return self.error / self.sd


@dataclass(frozen=True)
class Score:
    """The statistics of z = (estimate - truth) / sd, for one parameter or for several together.

    Attributes:
        n: The number of estimates.
        mean_z: The bias in units of the error. If the errors hold, it is 0 within 1 / √n for one
            parameter.
        rms_z: The root mean square of z, which is 1 if the errors hold.
        rms_z_error: The standard error of `rms_z`, from the scatter between mocks. It is None for
            a single mock.
        coverage_68: The share of the estimates within 1 sd of the truth, which should be 0.68.
        coverage_95: The share within 1.96 sd, which should be 0.95.
        bias: The mean of estimate - truth, in the parameter's unit. It is None for several.
        median_sd: The median stated error, in the parameter's unit. It is None for several.
    """

    n: int
    mean_z: float
    rms_z: float
    rms_z_error: float | None
    coverage_68: float
    coverage_95: float
    bias: float | None
    median_sd: float | None

    def __repr__(self) -> str:
        z = f"mean z {self.mean_z:+.2f}, rms z {self.rms_z:.2f}"
        return f"<Score of {self.n}: {z}, {self.coverage_68:.0%} within 1 sd>"


@dataclass(frozen=True)
class Table:
    """The scores of one method, at one r_pix or at all of them combined.

    Attributes:
        fits: The number of mocks.
        failed: The number of those whose fit failed, which have no z.
        parameters: The score of each parameter, by its name.
        mass: The score of all the mass model's parameters together, or None if there are none.
        overall: The score of all the parameters together, or None if every fit failed.
    """

    fits: int
    failed: int
    parameters: dict[str, Score]
    mass: Score | None
    overall: Score | None

    def __repr__(self) -> str:
        return f"<Table of {self.fits} mock(s), {self.failed} failed: {self.overall}>"


def misses(records: Sequence[Record], method: str) -> list[Miss]:
    """The miss of each parameter of each mock, with its fits at several r_pix mixed equally.

    A mock with a failed fit gives none.
    """
    all_misses = []
    for mock, group in _grouped(records, lambda r: r.mock).items():
        if all(method in record.estimates for record in group):
            for name, true in group[0].truth.items():
                value, sd = np.transpose([record.estimates[method][name] for record in group])
                mixed_sd = math.sqrt(np.mean(sd**2) + value.var())
                all_misses.append(Miss(mock, name, float(value.mean() - true), mixed_sd))
    return all_misses


def score(all_misses: Sequence[Miss]) -> Score:
    """The bias, the rms z and the coverage of the given misses."""
    z = np.array([miss.z for miss in all_misses])
    rms = math.sqrt(np.mean(z**2))
    # The parameters of one mock are correlated, so the error comes from the scatter of mocks.
    excess = [
        sum(m.z**2 - rms**2 for m in g) for g in _grouped(all_misses, lambda m: m.mock).values()
    ]
    error = None
    if len(excess) > 1 and rms:
        error = float(np.std(excess, ddof=1)) * math.sqrt(len(excess)) / z.size / (2 * rms)
    single = len({miss.name for miss in all_misses}) == 1
    return Score(
        n=len(all_misses),
        mean_z=float(z.mean()),
        rms_z=rms,
        rms_z_error=error,
        coverage_68=float(np.mean(np.abs(z) < 1)),
        coverage_95=float(np.mean(np.abs(z) < 1.96)),
        bias=float(np.mean([miss.error for miss in all_misses])) if single else None,
        median_sd=float(np.median([miss.sd for miss in all_misses])) if single else None,
    )


def selections(records: Sequence[Record], method: str) -> dict[str, list[Record]]:
    """The records of `method`, keyed by r_pix. If there are several, "combined" holds them all."""
    tried = sorted((r for r in records if r.tried(method)), key=lambda r: (r.r_pix, r.mock))
    parts = _grouped(tried, lambda r: f"{r.r_pix:g}")
    if len(parts) > 1:
        parts[COMBINED] = tried
    return parts


def table(records: Sequence[Record], method: str) -> Table:
    """Score the records of `method`, parameter by parameter and all together."""
    all_misses = misses(records, method)
    fits, mass = len({r.mock for r in records}), _of_mass(all_misses)
    return Table(
        fits=fits,
        failed=fits - len({miss.mock for miss in all_misses}),
        parameters={name: score(g) for name, g in _by_name(all_misses).items()},
        mass=score(mass) if mass else None,
        overall=score(all_misses) if all_misses else None,
    )


def by_trait(records: Sequence[Record], method: str) -> dict[str, dict[str, Score]]:
    """The mass model's score for each kind of source, lens and so on, where those vary."""
    traits = {record.mock: record.traits for record in records}
    all_misses = _of_mass(misses(records, method))
    scores: dict[str, dict[str, Score]] = {}
    for trait in TRAITS:
        groups = defaultdict(list)
        for miss in all_misses:
            groups[str(traits[miss.mock].get(trait))].append(miss)
        if len(groups) > 1:
            scores[trait] = {value: score(groups[value]) for value in sorted(groups)}
    return scores


def agreement(records: Sequence[Record]) -> dict[str, float] | None:
    """Compare the chains with the Laplace errors of the same fits, or return None if none has both.

    A ratio is the chain's sd over the Laplace one. A shift is the distance of the chain's mean from
    the best fit, in the chain's sd.
    """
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
    """The statistics of recovered / true - 1 for each kind of light. Point images are pooled."""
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


def _of_mass(all_misses: Iterable[Miss]) -> list[Miss]:
    return [miss for miss in all_misses if Address.of(miss.name).group == "mass"]


def _by_name(all_misses: Sequence[Miss]) -> dict[str, list[Miss]]:
    """Group the misses by parameter, with each component's parameters kept together.

    That needs a sort, because a parameter may first appear in a later mock.
    """
    groups = _grouped(all_misses, lambda miss: miss.name)
    labels = list(dict.fromkeys(Address.of(name).label for name in groups))
    return dict(sorted(groups.items(), key=lambda item: labels.index(Address.of(item[0]).label)))


def _grouped(items: Iterable, key: Callable) -> dict:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)
