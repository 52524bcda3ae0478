"""What is kept of one fit to one mock."""

from dataclasses import dataclass, field

Estimates = dict[str, tuple[float, float]]  # each parameter's value and sd


@dataclass(frozen=True)
class Record:
    """`estimates` and `failures` are by method: "laplace" or "chain"."""

    mock: int
    r_pix: float
    traits: dict[str, str | float]
    truth: dict[str, float]
    estimates: dict[str, Estimates] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    fluxes: dict[str, tuple[float, float]] = field(default_factory=dict)  # recovered and true
    chi2_nu: float | None = None
    converged: bool | None = None  # of the chain
    seconds: float = 0.0  # of CPU

    def tried(self, method: str) -> bool:
        """Whether that method was run, with or without success."""
        return method in self.estimates or method in self.failures
