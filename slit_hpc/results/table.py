"""The table of results, and its forms as CSV and LaTeX."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields

from tabulate import tabulate

from slit_hpc.model.arrays import Array
from slit_hpc.results.labels import symbols, tex_unit, unit
from slit_hpc.results.summary import summarise


@dataclass(frozen=True, repr=False)
class Row:
    """One quantity's posterior. `lower` and `upper` are its 16th and 84th percentiles."""

    name: str
    kind: str  # "sampled", "derived", "source" or "quasar"
    unit: str
    mean: float
    sd: float
    median: float
    lower: float
    upper: float
    truth: float | None = None
    upper_limit: float | None = None  # at 95%, of a strength that may be zero

    @classmethod
    def of(cls, name: str, kind: str, draws: Array, truth: float | None = None) -> "Row":
        """Summarise a quantity's draws."""
        return cls(name, kind, unit(name), *summarise(draws[:, None], [name])[name], truth)

    def __repr__(self) -> str:
        return f"<Row {self.name}: {f'{self.with_error()} {self.unit}'.rstrip()}>"

    def rounded(self, value: float) -> str:
        """A value to the place of the error's second digit."""
        if not self.sd > 1e-12 * abs(self.mean):
            return f"{value:.4g}"
        return f"{value:z.{max(0, 1 - math.floor(math.log10(self.sd)))}f}"

    def interval(self) -> tuple[str, str, str]:
        """The median, and how far the 68% interval reaches above and below it."""
        median, above, below = self.median, self.upper - self.median, self.median - self.lower
        return self.rounded(median), f"+{self.rounded(above)}", f"-{self.rounded(below)}"

    def limit(self) -> str:
        """The upper limit to two digits, such as "< 0.034", or nothing if there is none."""
        return "" if self.upper_limit is None else f"< {self.upper_limit:#.2g}".rstrip(".")

    def with_error(self) -> str:
        """Return the mean and its error, such as "1.234 ± 0.012", or else the upper limit."""
        if self.limit():
            return f"{self.limit()} at 95%"
        return f"{self.rounded(self.mean)} ± {self.rounded(self.sd)}"

    def against_truth(self) -> tuple[str, str]:
        """The truth and (mean - truth) / sd, or blanks where they are unknown."""
        if self.truth is None:
            return "", ""
        miss = f"{(self.mean - self.truth) / self.sd:+z.1f}" if self.sd else ""
        return self.rounded(self.truth), miss


def as_csv(rows: Sequence[Row], grade: str = "") -> str:
    """Every number at full precision, with the fit's grade in each row."""
    text, columns = io.StringIO(), [*(field.name for field in fields(Row)), "grade"]
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows(asdict(row) | {"grade": grade} for row in rows)
    return text.getvalue()


def as_latex(
    rows: Sequence[Row], converged: bool, grade: str = "", warnings: Sequence[str] = ()
) -> str:
    """A `tabular` that needs no package: medians with their 68% intervals, or upper limits.

    The heading gives the grade, and each warning is a comment above the table.
    """
    symbol = symbols(row.name for row in rows)
    remarks = ", ".join(
        filter(None, [grade and f"grade {grade}", "not converged" * (not converged)])
    )
    heading = "Median and 68\\% interval" + (remarks and f" ({remarks})")
    lines = [f"% {' '.join(warning.split())}" for warning in warnings]
    lines += [r"{\renewcommand{\arraystretch}{1.35}", r"\begin{tabular}{llr}", r"\hline"]
    lines += [rf"Quantity & Unit & {heading} \\"]
    for index, row in enumerate(rows):
        if index == 0 or row.kind != rows[index - 1].kind:
            lines.append(r"\hline")
        value = "${}^{{{}}}_{{{}}}$".format(*row.interval())
        value = rf"${row.limit()}$ (95\%)" if row.limit() else value
        lines.append(rf"${symbol[row.name]}$ & {tex_unit(row.name)} & {value} \\")
    return "\n".join([*lines, r"\hline", r"\end{tabular}}", ""])


def as_text(rows: Sequence[Row]) -> str:
    """Aligned columns for a terminal, beside the truth where there is one."""
    cells = [["", "mean", "sd", "unit"]]
    if any(row.truth is not None for row in rows):
        cells[0] += ["truth", "miss/sd"]
    for row in rows:
        numbers = [row.rounded(row.mean), row.rounded(row.sd)]
        numbers = [row.limit(), "at 95%"] if row.limit() else numbers
        cells.append([row.name, *numbers, row.unit, *row.against_truth()])
    return aligned([line[: len(cells[0])] for line in cells])


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Align rows of cells for a terminal, with the first column to the left and the rest right."""
    sides = ["left", *["right"] * (len(rows[0]) - 1)]
    return tabulate(rows, tablefmt="plain", colalign=sides, disable_numparse=True)
