"""What is kept of one fit to one mock."""

from dataclasses import dataclass, field

Estimates = dict[str, tuple[float, float]]  # each parameter's value and sd


@dataclass(frozen=True)
class Record:
    """One fit to one mock of a calibration.

    Attributes:
        mock: The mock's index.
        r_pix: The number of source pixels across an image pixel in the fit.
        traits: What kind of mock it is, such as its source, lens and camera.
        truth: The true value of each free parameter.
        estimates: Each parameter's value and standard deviation, by method: "laplace" or "chain".
        failures: The message of each method that failed.
        fluxes: The recovered and the true flux of each kind of light, in the image's unit.
        chi2_nu: The reduced χ² of the best fit.
        converged: Whether the chain converged, or None if there was no chain.
        seconds: The CPU time that the fit took.
    """

    mock: int
    r_pix: float
    traits: dict[str, str | float]
    truth: dict[str, float]
    estimates: dict[str, Estimates] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    fluxes: dict[str, tuple[float, float]] = field(default_factory=dict)
    chi2_nu: float | None = None
    converged: bool | None = None
    seconds: float = 0.0

    def tried(self, method: str) -> bool:
        """Whether `method` was run, with or without success."""
        return method in self.estimates or method in self.failures

    def __repr__(self) -> str:
        outcome = "failed" if self.failures else " and ".join(self.estimates)
        return f"<Record of mock {self.mock} at r_pix {self.r_pix:g}: {outcome}>"
