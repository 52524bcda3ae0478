"""The table of results, and its forms as CSV and LaTeX."""

import csv
import io
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields

from slit_hpc.model.arrays import Array
from slit_hpc.results.labels import symbols, tex_unit, unit
from slit_hpc.results.summary import summarise


@dataclass(frozen=True)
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

    @classmethod
    def of(cls, name: str, kind: str, draws: Array, truth: float | None = None) -> "Row":
        """Summarise a quantity's draws."""
        return cls(name, kind, unit(name), *summarise(draws[:, None], [name])[name], truth)

    def rounded(self, value: float) -> str:
        """A value to the place of the error's second digit."""
        if not self.sd > 1e-12 * abs(self.mean):
            return f"{value:.4g}"
        return f"{value:z.{max(0, 1 - math.floor(math.log10(self.sd)))}f}"

    def interval(self) -> tuple[str, str, str]:
        """The median, and how far the 68% interval reaches above and below it."""
        median, above, below = self.median, self.upper - self.median, self.median - self.lower
        return self.rounded(median), f"+{self.rounded(above)}", f"-{self.rounded(below)}"

    def against_truth(self) -> tuple[str, str]:
        """The truth and (mean - truth) / sd, or blanks where they are unknown."""
        if self.truth is None:
            return "", ""
        miss = f"{(self.mean - self.truth) / self.sd:+z.1f}" if self.sd else ""
        return self.rounded(self.truth), miss


def as_csv(rows: Sequence[Row]) -> str:
    """Every number at full precision."""
    text = io.StringIO()
    writer = csv.DictWriter(text, [field.name for field in fields(Row)], lineterminator="\n")
    writer.writeheader()
    writer.writerows(asdict(row) for row in rows)
    return text.getvalue()


def as_latex(rows: Sequence[Row], converged: bool) -> str:
    """A `tabular` that needs no package: medians with their 68% intervals."""
    symbol = symbols(row.name for row in rows)
    heading = "Median and 68\\% interval" + ("" if converged else " (not converged)")
    lines = [r"{\renewcommand{\arraystretch}{1.35}", r"\begin{tabular}{llr}", r"\hline"]
    lines += [rf"Quantity & Unit & {heading} \\"]
    for index, row in enumerate(rows):
        if index == 0 or row.kind != rows[index - 1].kind:
            lines.append(r"\hline")
        value = "${}^{{{}}}_{{{}}}$".format(*row.interval())
        lines.append(rf"${symbol[row.name]}$ & {tex_unit(row.name)} & {value} \\")
    return "\n".join([*lines, r"\hline", r"\end{tabular}}", ""])


def as_text(rows: Sequence[Row]) -> str:
    """Aligned columns for a terminal, beside the truth where there is one."""
    cells = [["", "mean", "sd", "unit"]]
    if any(row.truth is not None for row in rows):
        cells[0] += ["truth", "miss/sd"]
    cells += [
        [row.name, row.rounded(row.mean), row.rounded(row.sd), row.unit, *row.against_truth()]
        for row in rows
    ]
    width = max(len(line[0]) for line in cells)
    return "\n".join(
        (name.ljust(width) + "".join(cell.rjust(11) for cell in rest)).rstrip()
        for name, *rest in cells
    )


def aligned(rows: list[list[str]]) -> str:
    """Columns for a terminal."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return "\n".join("  ".join(line).rstrip() for line in lines)
