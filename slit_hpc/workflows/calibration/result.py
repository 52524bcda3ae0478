"""What a calibration returns."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from slit_hpc.errors import InputError
from slit_hpc.workflows.calibration import statistics
from slit_hpc.workflows.calibration.plot import calibration_figure
from slit_hpc.workflows.calibration.record import Record
from slit_hpc.workflows.calibration.statistics import Score, Table
from slit_hpc.workflows.calibration.summary import as_text


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """How well the error bars held the truth over many mocks, in z = (estimate - truth) / sd.

    The estimate and its sd are the best fit and its Laplace error, or a chain's mean and standard
    deviation. A failed fit has no z and is counted apart. A fit that ends in the wrong mode stays
    in, with its large z. Print the calibration for the tables that `slit-hpc calibrate` prints.

    Attributes:
        records: Each fit, with its truth, its estimates and its fluxes.
        summary: All the statistics as plain data, as `calibration.json` holds them.
        path: The `calibration.json` that was written, or None.
        picture: The `calibration.png` that was written, or None.
    """

    records: tuple[Record, ...]
    summary: dict[str, Any]
    path: Path | None = None
    picture: Path | None = None

    def table(self, method: str | None = None, r_pix: float | None = None) -> Table:
        """Score the errors of one method.

        Args:
            method: "laplace" or "chain". By default it is "laplace", if the solver has such errors.
            r_pix: One source resolution. By default the fits at all of them are mixed with equal
                weight, as `combine` mixes chains. A mock with any failed fit then counts as failed.

        Returns:
            The score of each parameter, of the mass model's together, and of all together.

        Raises:
            InputError: No fit was made by that method, or at that r_pix.
        """
        if method is None:
            method = "laplace" if "laplace" in self.summary else "chain"
        if not (parts := statistics.selections(self.records, method)):
            raise InputError(f"method is {method!r}, but no mock was fitted by it")
        *_, records = parts.values()
        if chosen := [record for record in records if r_pix in (None, record.r_pix)]:
            return statistics.table(chosen, method)
        allowed = ", ".join(key for key in parts if key != statistics.COMBINED)
        raise InputError(f"r_pix is {r_pix!r}; the mocks were fitted at {allowed}")

    @property
    def parameters(self) -> dict[str, Score]:
        """The score of each parameter by its name, from the default `table()`."""
        return self.table().parameters

    @property
    def mass(self) -> Score | None:
        """The score of all the mass parameters together, or None if every fit failed."""
        return self.table().mass

    @property
    def overall(self) -> Score | None:
        """The score of all the parameters together, or None if every fit failed."""
        return self.table().overall

    @property
    def rms_z(self) -> float:
        """The rms z of all the parameters: 1 if the errors hold, and NaN if every fit failed."""
        overall = self.overall
        return overall.rms_z if overall else math.nan

    @property
    def failures(self) -> list[Record]:
        """The records of the fits that failed."""
        return [record for record in self.records if record.failures]

    @property
    def fluxes(self) -> dict[str, dict[str, dict[str, float]]]:
        """The error of each flux at the best fit, recovered / true - 1.

        `fluxes["3"]["source"]` holds its `n`, `mean`, `rms` and `worst` at r_pix 3. The kinds are:

        - `source`: the whole unlensed source. Positivity keeps noise in the grid's outskirts,
          which adds to it.
        - `source_in_aperture`: the unlensed source within two true half-light radii.
        - `lensed_source` and `lens_light`: the sums over the fitted pixels.
        - `point_image`: the total of each image of a quasar.
        """
        return self.summary["fluxes"]

    def plot(self) -> Figure:
        """Draw z for each parameter, the distribution of z, and the coverage of the intervals.

        Returns:
            A new matplotlib figure, with those three panels for each method that was run.
        """
        return calibration_figure(self.records)

    def __repr__(self) -> str:
        counts = f"{self.summary['mocks']} mock(s), {len(self.failures)} failed fit(s)"
        return f"<Calibration of {counts}: rms z {self.rms_z:.2f}>"

    def __str__(self) -> str:
        return as_text(self.summary)
