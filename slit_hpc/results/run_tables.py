"""The state and the result of a run, as text tables and as plain data."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from slit_hpc.errors import InputError
from slit_hpc.io.chain_store.chain_file import chain_path, chain_paths, read_chains
from slit_hpc.io.lock import active_writer
from slit_hpc.model.chain import Chain
from slit_hpc.results.combination import Combination
from slit_hpc.results.summary import Summary
from slit_hpc.results.table import aligned
from slit_hpc.sampling.convergence import Convergence, diagnose


def chain_facts(chain: Chain, found: Convergence | None = None) -> dict[str, Any]:
    """The size and the convergence of a chain, each at its worst parameter."""
    found = found or diagnose(chain.samples, chain.log_prob, chain.job.sampler.target_ess)
    return {
        "r_pix": chain.r_pix,
        "file": chain.path,
        "likelihood": chain.likelihood,
        "steps": chain.steps,
        "walkers": chain.walkers,
        "acceptance": chain.acceptance,
        "burn_in": found.burn_in,
        "tau": found.tau.max(),
        "ess": found.ess.min(),
        "r_hat": found.r_hat.max(),
        "drift": found.drift.max(),
        "failed": chain.trace.failed,
        "stranded": found.stranded,
        "converged": found.converged,
    }


def run_status(folder: Path) -> list[dict[str, Any]]:
    """`chain_facts` and a `state` for every r_pix that the run has or that its job lists."""
    chains = {chain.r_pix: chain for chain in read_chains(folder)}
    listed = {r_pix for chain in chains.values() for r_pix in chain.job.source.r_pix}
    rows = []
    for r_pix in sorted({*chain_paths(folder), *listed, *chains}):
        chain, writer = chains.get(r_pix), active_writer(chain_path(folder, r_pix))
        if chain:
            facts, state = chain_facts(chain), "finished" if chain.finished else "stopped"
        else:
            facts, state = {"r_pix": r_pix, "steps": 0, "converged": False}, "not started"
        rows.append({**facts, "state": "running" if writer else state})
    if not rows:
        raise InputError(f"{folder} holds no chains: `sample --out` writes rpix*.h5 there")
    return rows


def chains_table(chains: Sequence[dict[str, Any]]) -> str:
    """One line for each entry of `chain_facts`, with its `state` if it has one."""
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


def combination_data(result: Combination) -> dict[str, Any]:
    """What `combine --json` prints."""
    parameters = {name: summary._asdict() for name, summary in result.parameters.items()}
    for name, value in result.truth.items():
        parameters[name]["truth"] = value
    for name, limit in result.upper_limits.items():
        parameters[name]["upper_limit"] = limit
    chains = []
    for part in result.parts:
        found = part.diagnostics
        own = {
            name: {**s._asdict(), "tau": found.tau[i], "ess": found.ess[i], "r_hat": found.r_hat[i]}
            for i, (name, s) in enumerate(part.parameters.items())
        }
        chains.append({**chain_facts(part.chain, found), "parameters": own})
    return {
        "parameters": parameters,
        "grade": result.grade,
        "converged": result.converged,
        "samples": len(result.samples),
        "chains": chains,
        "missing": result.missing,
        "warnings": [str(finding) for finding in result.warnings],
    }


def parameters_table(result: Combination) -> str:
    """Mean ± sd at each r_pix and combined, beside the truth if the job has one."""
    truth = result.truth
    heads = [f"r_pix {part.r_pix:g}" for part in result.parts]
    rows = [["parameter", *heads, "combined", *(["truth", "off by"] if truth else [])]]
    for name, combined in result.parameters.items():
        digits = _decimals(combined)
        summaries = [*(part.parameters[name] for part in result.parts), combined]
        row = [name, *(f"{s.mean:.{digits}f} ± {s.sd:.{digits}f}" for s in summaries)]
        if name in truth and combined.sd > 0:
            z = (combined.mean - truth[name]) / combined.sd
            row += [f"{truth[name]:.{digits}f}", f"{z:+.1f} sd"]
        rows.append(row + [""] * (len(rows[0]) - len(row)))
    return aligned(rows)


def _decimals(summary: Summary) -> int:
    """Enough for two figures of the error."""
    return max(0, 1 - math.floor(math.log10(summary.sd))) if summary.sd > 0 else 6


def _cell(value: float, spec: str) -> str:
    return "-" if math.isnan(value) else format(value, spec)
