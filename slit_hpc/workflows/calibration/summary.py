"""A calibration's results, as data and as text."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

from slit_hpc.workflows.calibration import statistics
from slit_hpc.workflows.calibration.record import Record

METHODS = {"laplace": "Laplace errors", "chain": "Chains"}
_HEADING = f"{'n':>5}{'mean z':>9}{'rms z':>16}{'68%':>7}{'95%':>7}{'bias':>11}{'median sd':>11}"
_WORST = 5


def summarise(records: Sequence[Record]) -> dict[str, Any]:
    """Every statistic, in plain types."""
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
    found = sorted(statistics.misses(widest, method), key=lambda miss: abs(miss.z))
    worst = sorted({miss.mock: miss for miss in found}.values(), key=lambda miss: -abs(miss.z))
    return {
        "r_pix": {key: asdict(statistics.table(part, method)) for key, part in parts.items()},
        "by_trait": {
            trait: {value: asdict(score) for value, score in scores.items()}
            for trait, scores in statistics.by_trait(widest, method).items()
        },
        "worst": [{"mock": m.mock, "parameter": m.name, "z": m.z} for m in worst[:_WORST]],
    }


def as_text(summary: Mapping[str, Any]) -> str:
    """Tables for a terminal."""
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
    if any(summary["fluxes"].values()):
        yield f"\n{'Flux: recovered / true - 1':<30}{'n':>5}{'mean':>9}{'rms':>9}{'worst':>9}"
    for r_pix, fluxes in summary["fluxes"].items():
        for name, errors in fluxes.items():
            row = "{n:5d}{mean:+9.1%}{rms:9.1%}{worst:+9.1%}".format(**errors)
            yield f"{f'r_pix {r_pix}, {name}':<30}{row}"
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
        yield from _rows(rows)
    if kinds := {
        f"{trait} {value}": score
        for trait, scores in results["by_trait"].items()
        for value, score in scores.items()
    }:
        yield f"\n{title}, {where}: mass parameters by kind of mock"
        yield from _rows(kinds)
    if results["worst"]:
        worst = ("mock {mock} {parameter} {z:+.1f}".format(**miss) for miss in results["worst"])
        yield f"\nLargest z: {', '.join(worst)}"


def _rows(scores: Mapping[str, Mapping[str, Any] | None]) -> Iterator[str]:
    if any(scores.values()):
        yield " " * 30 + _HEADING
    for name, score in scores.items():
        if score:
            row = "{n:5d}{mean_z:+9.2f}{rms_z:8.2f}".format(**score)
            row += " " * 8 if score["rms_z_error"] is None else f" +-{score['rms_z_error']:5.2f}"
            row += "{coverage_68:7.0%}{coverage_95:7.0%}".format(**score)
            if score["bias"] is not None:
                row += "{bias:+11.5f}{median_sd:11.5f}".format(**score)
            yield f"{name:<30}{row}"
