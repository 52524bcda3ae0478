"""The table of results, and its forms as CSV, as LaTeX and as text for a terminal."""

import csv
import difflib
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
    """The posterior of one quantity, which is a row of the table of results.

    Attributes:
        name: The quantity's name, such as "mass0.theta_E".
        kind: Where the quantity comes from, such as "sampled", "derived", "source" or "quasar".
        unit: The unit of the values, as plain text. It is empty for a pure number.
        mean: The posterior mean.
        sd: The posterior standard deviation.
        median: The posterior median.
        lower: The 16th percentile.
        upper: The 84th percentile.
        truth: A mock's true value, or None.
        upper_limit: The 95% upper limit of a strength that may be zero, or None.
    """

    name: str
    kind: str
    unit: str
    mean: float
    sd: float
    median: float
    lower: float
    upper: float
    truth: float | None = None
    upper_limit: float | None = None

    @classmethod
    def of(cls, name: str, kind: str, draws: Array, truth: float | None = None) -> "Row":
        """Summarise a quantity's draws."""
        return cls(name, kind, unit(name), *summarise(draws[:, None], [name])[name], truth)

    def __repr__(self) -> str:
        return f"<Row {self.name}: {f'{self.with_error()} {self.unit}'.rstrip()}>"

    def rounded(self, value: float) -> str:
        """Format a value to the decimal place of the error's second digit."""
        if not self.sd > 1e-12 * abs(self.mean):
            return f"{value:.4g}"
        return f"{value:z.{max(0, 1 - math.floor(math.log10(self.sd)))}f}"

    def interval(self) -> tuple[str, str, str]:
        """Format the median, and how far the 68% interval reaches above and below it."""
        median, above, below = self.median, self.upper - self.median, self.median - self.lower
        return self.rounded(median), f"+{self.rounded(above)}", f"-{self.rounded(below)}"

    def limit(self) -> str:
        """Format the upper limit to two digits, such as "< 0.034", or return "" without one."""
        return "" if self.upper_limit is None else f"< {self.upper_limit:#.2g}".rstrip(".")

    def with_error(self) -> str:
        """Return the mean and its error, such as "1.234 ± 0.012", or else the upper limit."""
        if self.limit():
            return f"{self.limit()} at 95%"
        return f"{self.rounded(self.mean)} ± {self.rounded(self.sd)}"

    def against_truth(self) -> tuple[str, str]:
        """Format the truth and (mean − truth) / sd, or return blanks where they are unknown."""
        if self.truth is None:
            return "", ""
        miss = f"{(self.mean - self.truth) / self.sd:+z.1f}" if self.sd else ""
        return self.rounded(self.truth), miss


class RowsByName(dict[str, Row]):
    """A dictionary of rows, whose KeyError suggests the name that may have been meant."""

    def __missing__(self, name: object) -> Row:
        word = str(name).lower()
        near = [key for key in self if key.lower() == word or key.lower().endswith(f".{word}")]
        near = near or difflib.get_close_matches(str(name), self)
        hint = f"did you mean {' or '.join(map(repr, near))}?"
        hint = hint if near else f"allowed: {', '.join(self)}"
        raise KeyError(f"there is no parameter {name!r}; {hint}")


def as_csv(rows: Sequence[Row], grade: str = "") -> str:
    """Return the table as CSV, at full precision and with the fit's grade in each row."""
    text, columns = io.StringIO(), [*(field.name for field in fields(Row)), "grade"]
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows(asdict(row) | {"grade": grade} for row in rows)
    return text.getvalue()


def as_latex(
    rows: Sequence[Row], converged: bool, grade: str = "", warnings: Sequence[str] = ()
) -> str:
    """Return a `tabular` that needs no package, of medians with 68% intervals or upper limits.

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
    """Return the means and errors as columns for a terminal, beside any true values."""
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
