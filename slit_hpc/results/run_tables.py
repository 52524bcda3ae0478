"""The state and the result of a run, as text tables and as plain data."""

import math
from collections.abc import Sequence
from typing import Any

from slit_hpc.errors import InputError
from slit_hpc.model.chain import Chain
from slit_hpc.results.combination import Combination
from slit_hpc.results.derived import deflector_count, radius_to_quote
from slit_hpc.results.summary import Summary
from slit_hpc.results.table import Row, aligned, as_text
from slit_hpc.sampling.convergence import Convergence, diagnose


def chain_facts(chain: Chain, convergence: Convergence | None = None) -> dict[str, Any]:
    """Return a chain's size and convergence by their JSON keys, each at its worst parameter."""
    convergence = convergence or diagnose(
        chain.samples, chain.log_prob, chain.job.sampler.target_ess
    )
    return {
        "r_pix": chain.r_pix,
        "file": chain.path,
        "likelihood": chain.likelihood,
        "steps": chain.steps,
        "walkers": chain.walkers,
        "acceptance": chain.acceptance,
        "burn_in": convergence.burn_in,
        "tau": convergence.tau.max(),
        "ess": convergence.ess.min(),
        "r_hat": convergence.r_hat.max(),
        "drift": convergence.drift.max(),
        "failed": chain.trace.failed,
        "stranded": convergence.stranded,
        "converged": convergence.converged,
    }


def chains_table(chains: Sequence[dict[str, Any]]) -> str:
    """Return a table with a line for each chain's `chain_facts`, and its "state" if it has one."""
    formats = {
        "r_pix": "g",
        "steps": "d",
        "walkers": "d",
        "acceptance": ".2f",
        "burn_in": "d",
        "tau": ".1f",
        "ess": ".0f",
        "r_hat": ".3f",
        "failed": "d",
    }
    rows = [[*formats, "converged", "state" if any("state" in c for c in chains) else ""]]
    for facts in chains:
        cells = [_cell(facts.get(key, math.nan), spec) for key, spec in formats.items()]
        rows.append([*cells, "yes" if facts.get("converged") else "no", facts.get("state", "")])
    return aligned(rows)


def combination_data(combination: Combination) -> dict[str, Any]:
    """Return what `combine --json` prints."""
    parameters = {name: summary._asdict() for name, summary in combination.parameters.items()}
    for name, value in combination.truth.items():
        parameters[name]["truth"] = value
    for name, limit in combination.upper_limits.items():
        parameters[name]["upper_limit"] = limit
    chains = []
    for part in combination.parts:
        convergence = part.diagnostics
        summaries = {
            name: {
                **s._asdict(),
                "tau": convergence.tau[i],
                "ess": convergence.ess[i],
                "r_hat": convergence.r_hat[i],
            }
            for i, (name, s) in enumerate(part.parameters.items())
        }
        chains.append({**chain_facts(part.chain, convergence), "parameters": summaries})
    return {
        "parameters": parameters,
        "derived": {
            name: {key: getattr(row, key) for key in Summary._fields}
            for name, row in _derived(combination).items()
        },
        "grade": combination.grade,
        "converged": combination.converged,
        "samples": len(combination.samples),
        "chains": chains,
        "missing": combination.missing,
        "warnings": [str(finding) for finding in combination.warnings],
        "file": combination.file,
    }


def combination_text(combination: Combination) -> str:
    """Return what `combine` prints: the chains, the sampled and derived values, and the verdict."""
    chains = [chain_facts(part.chain, part.diagnostics) for part in combination.parts]
    written = f"Wrote {len(combination.samples)} samples to {combination.file}."
    state = "Converged." if combination.converged else "NOT converged."
    closing = f"{combination.headline} {state} {written}"
    paragraphs = [chains_table(chains), _parameters_table(combination)]
    if derived := _derived(combination):
        paragraphs.append(as_text(list(derived.values())))
        paragraphs += radius_to_quote(
            deflector_count(combination.job), [*combination.names, *derived]
        )
    return "\n\n".join([*paragraphs, closing])


def _derived(combination: Combination) -> dict[str, Row]:
    """Return the derived quantities, or none if they need a plugin that has not been run."""
    try:
        return combination.derived
    except InputError:
        return {}


def _parameters_table(combination: Combination) -> str:
    """Tabulate the mean ± sd at each r_pix and combined, beside the truth if the job has one."""
    truth = combination.truth
    heads = [f"r_pix {part.r_pix:g}" for part in combination.parts]
    rows = [["parameter", *heads, "combined", *(["truth", "off by"] if truth else [])]]
    for name, combined in combination.parameters.items():
        digits = _decimals(combined)
        summaries = [*(part.parameters[name] for part in combination.parts), combined]
        row = [name, *(f"{s.mean:.{digits}f} ± {s.sd:.{digits}f}" for s in summaries)]
        if name in truth and combined.sd > 0:
            z = (combined.mean - truth[name]) / combined.sd
            row += [f"{truth[name]:.{digits}f}", f"{z:+.1f} sd"]
        rows.append(row + [""] * (len(rows[0]) - len(row)))
    return aligned(rows)


def _decimals(summary: Summary) -> int:
    """Return the number of decimal places that shows two digits of the error."""
    return max(0, 1 - math.floor(math.log10(summary.sd))) if summary.sd > 0 else 6


def _cell(value: float, spec: str) -> str:
    return "-" if math.isnan(value) else format(value, spec)
