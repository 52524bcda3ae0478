"""How far the chains of a run have got. Reading this never disturbs the run."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from slit_hpc.errors import InputError
from slit_hpc.io.chain_store.chain_file import chain_path, chain_paths, read_chains
from slit_hpc.io.lock import active_writer
from slit_hpc.results.run_tables import chain_facts, chains_table


@dataclass(frozen=True, repr=False)
class ChainStatus:
    """The chain at one r_pix. If it has no file yet, the attributes from `file` on are None.

    Attributes:
        r_pix: The number of source pixels across an image pixel.
        state: "not started", "running", "stopped" or "finished".
        steps: The number of steps that are saved.
        converged: Whether the chain is long enough to quote.
        file: The chain's HDF5 file.
        likelihood: The number of the likelihood that it samples.
        walkers: The number of walkers.
        acceptance: The share of the proposals that were accepted.
        burn_in: The number of first steps that are left out of the results.
        tau: The longest autocorrelation time of any parameter, in steps.
        ess: The fewest effective samples of any parameter.
        r_hat: The highest R-hat of any parameter, which compares the walkers.
        drift: The highest drift of any parameter between the two halves of the chain.
        failed: The number of proposals whose solve failed.
        stranded: The walkers that are stuck, and are left out of the results.
    """

    r_pix: float
    state: str
    steps: int = 0
    converged: bool = False
    file: Path | None = None
    likelihood: int | None = None
    walkers: int | None = None
    acceptance: float | None = None
    burn_in: int | None = None
    tau: float | None = None
    ess: float | None = None
    r_hat: float | None = None
    drift: float | None = None
    failed: int | None = None
    stranded: tuple[int, ...] | None = None

    def __repr__(self) -> str:
        return f"<ChainStatus at r_pix {self.r_pix:g}: {self.state}, {self.steps} steps>"


@dataclass(frozen=True, repr=False)
class RunStatus:
    """The progress of a run. Printing it gives a table with a line for each r_pix.

    Attributes:
        folder: The run's folder.
        chains: A `ChainStatus` for every r_pix that the run has, or that its job lists.
    """

    folder: Path
    chains: tuple[ChainStatus, ...]

    @classmethod
    def read(cls, folder: Path) -> "RunStatus":
        """Read the last checkpoint of each chain in a folder."""
        chains = {chain.r_pix: chain for chain in read_chains(folder)}
        wanted = {r_pix for chain in chains.values() for r_pix in chain.job.source.r_pix}
        statuses = []
        for r_pix in sorted({*chain_paths(folder), *wanted, *chains}):
            facts: dict[str, Any] = {"r_pix": r_pix, "state": "not started"}
            if chain := chains.get(r_pix):
                facts = chain_facts(chain) | {"state": "finished" if chain.finished else "stopped"}
            if active_writer(chain_path(folder, r_pix)):
                facts["state"] = "running"
            statuses.append(ChainStatus(**facts))
        if not statuses:
            raise InputError(f"{folder} holds no chains: `sample --out` writes rpix*.h5 there")
        return cls(folder, tuple(statuses))

    @property
    def converged(self) -> bool:
        """Whether every chain is long enough to quote."""
        return all(chain.converged for chain in self.chains)

    def as_dict(self) -> dict[str, Any]:
        """Return what `slit-hpc status --json` prints."""
        chains = [{k: v for k, v in asdict(c).items() if v is not None} for c in self.chains]
        return {"chains": chains, "converged": self.converged}

    def __str__(self) -> str:
        return chains_table(self.as_dict()["chains"])

    def __repr__(self) -> str:
        chains = ", ".join(f"r_pix {chain.r_pix:g} {chain.state}" for chain in self.chains)
        return f"<RunStatus of {self.folder}: {chains}>"
