"""What a comparison of models returns."""

from dataclasses import dataclass

import numpy as np
from tabulate import tabulate

from slit_hpc.results.provenance import Summary


@dataclass(frozen=True, repr=False)
class ModelEvidence:
    """The Bayesian evidence of one model.

    Attributes:
        name: The name that the model was given, or else the path of its job file, or else
            "model N" for the job at index N.
        log_evidence: The natural logarithm of the evidence, ln Z.
        log_evidence_sd: The standard error of the integration, which the job's seed changes. It
            leaves out the choice of the source's prior.
        grade: The grade of the model's best fit.
        free: The names of the model's free parameters.
    """

    name: str
    log_evidence: float
    log_evidence_sd: float
    grade: str
    free: tuple[str, ...]

    def __repr__(self) -> str:
        value = f"{self.log_evidence:.2f} +- {self.log_evidence_sd:.2f}"
        return f"<ModelEvidence of {self.name!r}: ln Z = {value}, grade {self.grade}>"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The evidence of several models of the same pixels. `comparison[name]` gives one of them.

    The models share a prior for the source that is learnt from all of them, so compare ln Z within
    one comparison only. Print it for the table that `slit-hpc evidence` prints.

    Attributes:
        summary: The numbers as plain data, as `evidence.json` holds them.
    """

    summary: Summary

    @property
    def models(self) -> tuple[ModelEvidence, ...]:
        """The evidence of each model, in the order in which the jobs were given."""
        return tuple(
            ModelEvidence(
                row["job"],
                row["log_evidence"],
                row["log_evidence_sd"],
                row["grade"],
                (*row["free"],),
            )
            for row in self.summary["jobs"]
        )

    @property
    def best(self) -> ModelEvidence:
        """The model with the highest evidence."""
        return max(self.models, key=lambda model: model.log_evidence)

    @property
    def r_pix(self) -> float:
        """The number of source pixels across an image pixel in the fits."""
        return self.summary["r_pix"]

    @property
    def warnings(self) -> list[str]:
        """The reasons to doubt a difference in ln Z, as sentences."""
        return self.summary["warnings"]

    def __getitem__(self, name: str) -> ModelEvidence:
        for model in self.models:
            if model.name == name:
                return model
        raise KeyError(f"no model is named {name!r}; there are {[m.name for m in self.models]}")

    def __repr__(self) -> str:
        return f"<Comparison of {len(self.models)} model(s): the best is {self.best.name!r}>"

    def __str__(self) -> str:
        best, rows = self.best, []
        for model in self.models:
            value, sd = model.log_evidence, model.log_evidence_sd
            apart = f"{value - best.log_evidence:.2f} +- {np.hypot(sd, best.log_evidence_sd):.2f}"
            apart = "best" if model == best else apart
            rows.append([f"{value:.2f} +- {sd:.2f}", apart, model.grade, model.name])
        heads, sides = ["ln Z", "less the best", "grade", "job"], ["right", "right", "left", "left"]
        table = tabulate(rows, heads, "plain", disable_numparse=True, colalign=sides)
        return "\n".join([table, "", *self.warnings, self.summary["depends_on"]])
