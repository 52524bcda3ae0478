"""A calibration's results, as data and as text."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

from tabulate import tabulate

from slit_hpc.workflows.calibration import statistics
from slit_hpc.workflows.calibration.record import Record

METHODS = {"laplace": "Laplace errors", "chain": "Chains"}
_SCORE_HEADS = "", "n", "mean z", "rms z", "68%", "95%", "bias", "median sd"
_FLUX_HEADS = "Flux: recovered / true - 1", "n", "mean", "rms", "worst"
_FLUX_CELLS = "{n}", "{mean:+.1%}", "{rms:.1%}", "{worst:+.1%}"
_WORST_LISTED = 5  # the number of mocks whose largest z is listed


def summarise(records: Sequence[Record]) -> dict[str, Any]:
    """Every statistic of the fits as plain data, which is what calibration.json holds."""
    summary: dict[str, Any] = {"mocks": len({record.mock for record in records})}
    for method in METHODS:
        if parts := statistics.selections(records, method):
            summary[method] = _of_method(parts, method)
    at = {r_pix: [r for r in records if r.r_pix == r_pix] for r_pix in {r.r_pix for r in records}}
    return summary | {
        "chain_against_laplace": statistics.agreement(records),
        "fluxes": {f"{r_pix:g}": statistics.flux_errors(at[r_pix]) for r_pix in sorted(at)},
        "unconverged": [
            {"mock": r.mock, "r_pix": r.r_pix} for r in records if r.converged is False
        ],
        "failures": [
            {"mock": record.mock, "r_pix": record.r_pix, "method": method, "message": message}
            for record in records
            for method, message in record.failures.items()
        ],
    }


def _of_method(parts: Mapping[str, Sequence[Record]], method: str) -> dict[str, Any]:
    *_, widest = parts.values()
    ranked = sorted(statistics.misses(widest, method), key=lambda miss: abs(miss.z))
    worst = sorted({miss.mock: miss for miss in ranked}.values(), key=lambda miss: -abs(miss.z))
    return {
        "r_pix": {key: asdict(statistics.table(part, method)) for key, part in parts.items()},
        "by_trait": {
            trait: {value: asdict(score) for value, score in scores.items()}
            for trait, scores in statistics.by_trait(widest, method).items()
        },
        "worst": [{"mock": m.mock, "parameter": m.name, "z": m.z} for m in worst[:_WORST_LISTED]],
    }


def as_text(summary: Mapping[str, Any]) -> str:
    """The tables of a summary, as text for a terminal."""
    return "\n".join(_lines(summary)).strip()


def _lines(summary: Mapping[str, Any]) -> Iterator[str]:
    for method, title in METHODS.items():
        if method in summary:
            yield from _method_lines(summary[method], title)
    if compared := summary["chain_against_laplace"]:
        yield (
            "\nChains against Laplace errors, in {chains} fits: the ratio of their sd has a median "
            "of {median_sd_ratio:.2f} ({lowest_sd_ratio:.2f} to {highest_sd_ratio:.2f});\n"
            "means lie {rms_shift:.2f} sd rms from the best fit (at most {largest_shift:.2f})."
        ).format(**compared)
    if fluxes := [
        [f"r_pix {r_pix}, {name}", *(form.format(**errors) for form in _FLUX_CELLS)]
        for r_pix, kinds in summary["fluxes"].items()
        for name, errors in kinds.items()
    ]:
        yield f"\n{_aligned(fluxes, _FLUX_HEADS)}"
    if summary["unconverged"]:
        which = "; ".join(
            "mock {mock}, r_pix {r_pix:g}".format(**u) for u in summary["unconverged"]
        )
        yield f"\nChains that did not converge, but are in the tables: {which}."
    yield f"\nFailed fits, which are left out of the tables: {len(summary['failures'])}"
    for failure in summary["failures"]:
        yield "  mock {mock}, r_pix {r_pix:g}, {method}: {message}".format(**failure)


def _method_lines(results: Mapping[str, Any], title: str) -> Iterator[str]:
    for key, table in results["r_pix"].items():
        where = "all r_pix with equal weight" if key == statistics.COMBINED else f"r_pix {key}"
        yield f"\n{title}, {where}: {table['failed']} of {table['fits']} failed"
        rows = {**table["parameters"], "all mass parameters": table["mass"]}
        if table["overall"] != table["mass"]:
            rows["all parameters"] = table["overall"]
        yield from _score_table(rows)
    if kinds := {
        f"{trait} {value}": score
        for trait, scores in results["by_trait"].items()
        for value, score in scores.items()
    }:
        yield f"\n{title}, {where}: mass parameters by kind of mock"
        yield from _score_table(kinds)
    if results["worst"]:
        worst = ("mock {mock} {parameter} {z:+.1f}".format(**miss) for miss in results["worst"])
        yield f"\nLargest z: {', '.join(worst)}"


def _score_table(scores: Mapping[str, Mapping[str, Any] | None]) -> Iterator[str]:
    """A table with a row for each score, or nothing if there is no score."""
    if rows := [[name, *_score_cells(score)] for name, score in scores.items() if score]:
        yield _aligned(rows, _SCORE_HEADS)


def _score_cells(score: Mapping[str, Any]) -> list[str]:
    rms = "{rms_z:.2f}" + ("" if score["rms_z_error"] is None else " +- {rms_z_error:.2f}")
    forms = ["{n}", "{mean_z:+.2f}", rms, "{coverage_68:.0%}", "{coverage_95:.0%}"]
    forms += ["", ""] if score["bias"] is None else ["{bias:+.5f}", "{median_sd:.5f}"]
    return [form.format(**score) for form in forms]


def _aligned(rows: Sequence[Sequence[str]], heads: Sequence[str]) -> str:
    sides = ["left", *["right"] * (len(heads) - 1)]
    return tabulate(rows, heads, "plain", disable_numparse=True, colalign=sides)
