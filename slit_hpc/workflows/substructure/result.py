"""What a scan returns: its detections, its maps and its picture."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from slit_hpc.model.arrays import Array
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job
from slit_hpc.results.provenance import Summary
from slit_hpc.workflows.substructure.picture import Arcs, Panel, scan_figure

_SIGNIFICANCE_TITLE = r"Significance [$\sigma$]"
_MIN_CONVERGENCE_RANGE = 0.01  # of the colour bar, so that an empty map has a scale


@dataclass(frozen=True, repr=False)
class Detection:
    """Something that a scan has found above its threshold.

    Attributes:
        x: Its position along x, in arcseconds, in the job's coordinates.
        y: Its position along y.
        significance: The height of its peak in the scan, √Δχ², in σ.
        false_alarm: The chance that noise alone gives as high a peak anywhere on the map.
        mass: Its mass, in the scan's `mass_unit`.
    """

    x: float
    y: float
    significance: float
    false_alarm: float
    mass: float

    def __repr__(self) -> str:
        facts = f"at ({self.x:.3f}, {self.y:.3f}): {self.significance:.1f} sigma"
        return f"<{type(self).__name__} {facts}, mass {self.mass:.2e}>"


@dataclass(frozen=True, repr=False)
class Subhalo(Detection):
    """A detected subhalo, as the full fit has it. Its `mass` is the total, of a pseudo-Jaffe clump.

    Attributes:
        x_sd: The standard deviation of `x`, in arcseconds.
        y_sd: The standard deviation of `y`, in arcseconds.
        mass_sd: The standard deviation of `mass`.
        b: The subhalo's deflection at its own centre, in arcseconds.
        b_sd: The standard deviation of `b`, in arcseconds.
        peak_x: Where the significance map peaks along x, in arcseconds.
        peak_y: Where the significance map peaks along y, in arcseconds.
        label: The subhalo's name among the mass components of the scan's `job`, such as "mass2".
    """

    x_sd: float
    y_sd: float
    mass_sd: float
    b: float
    b_sd: float
    peak_x: float
    peak_y: float
    label: str


@dataclass(frozen=True, repr=False)
class Feature(Detection):
    """A clump or a hole in a free-form correction. Its `mass` is that of its core, with its sign.

    Attributes:
        size: Its rough width, in arcseconds.
        convergence: The fitted convergence at its centre, which is negative for a hole.
    """

    size: float
    convergence: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Scan(ABC):
    """What both kinds of scan return. Print it for the words that `slit-hpc scan` prints.

    Attributes:
        detections: What stands above the threshold, in the order in which it was found.
        significance: The significance in σ at each place, with the shape of `grid`.
        grid: The places that were tried. `grid.coordinates()` gives their x and y in arcseconds.
        summary: The numbers as plain data, as the scan's JSON file holds them.
        picture: The PNG file that was written, or None for a scan with no folder.
    """

    detections: Sequence[Detection]
    significance: Array
    grid: PixelGrid
    summary: Summary
    picture: Path | None = None
    _arcs: Arcs
    _noun: ClassVar[str]

    @property
    def threshold(self) -> float:
        """The significance in σ that noise passes anywhere on the map at the false-alarm rate."""
        return self.summary["threshold"]

    @property
    def highest(self) -> float:
        """The significance of the map's highest peak, in σ."""
        return self.summary["highest"]

    @property
    def mass_unit(self) -> str:
        """The masses' unit: "solMass", or "" for Einstein masses if the job has no redshifts."""
        return self.summary["mass_unit"]

    @property
    def r_pix(self) -> float:
        """The number of source pixels across an image pixel in the fits."""
        return self.summary["r_pix"]

    @property
    def grade(self) -> str:
        """The grade of the smooth fit. The faults of a fit below "A" can pass for a subhalo."""
        return self.summary["grade"]

    @property
    def warnings(self) -> list[str]:
        """The reasons to doubt the result, as sentences."""
        return self.summary["warnings"]

    def plot(self) -> Figure:
        """Draw the arcs beside the scan's two maps, with a circle on each detection.

        Returns:
            A new matplotlib figure.
        """
        heading = (
            f"{len(self.detections) or 'No'} {self._noun} above {self.threshold:.1f}σ. "
            f"The smooth fit has grade {self.grade}."
        )
        circles = [(detection.x, detection.y) for detection in self.detections]
        panels = self._panels(max(self.threshold, self.highest))
        return scan_figure(self._arcs, self.grid, panels, circles, heading)

    def __repr__(self) -> str:
        count = f"{len(self.detections)} {self._noun} above {self.threshold:.1f} sigma"
        return f"<{type(self).__name__}: {count}, grade {self.grade}>"

    def __str__(self) -> str:
        peak = (
            f"The highest peak has {self.highest:.1f} sigma. Noise passes {self.threshold:.1f} "
            f"somewhere in {100 * self.summary['false_alarm_rate']:g}% of "
            f"{self.summary['draws']} draws."
        )
        unit = "solar masses" if self.mass_unit == "solMass" else "of the Einstein mass"
        return "\n".join([peak, *self._sentences(unit)])

    @abstractmethod
    def _panels(self, top: float) -> list[Panel]:
        """The picture's two maps. The colour bar of the significance reaches `top`."""

    @abstractmethod
    def _sentences(self, unit: str) -> list[str]:
        """What was found, with each mass followed by the words `unit`."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SubhaloScan(Scan):
    """The subhaloes that a scan found, and the least mass that it would have found.

    Attributes:
        detections: The subhaloes, in the order in which they were found.
        limit: The least mass at each place that would be detected half of the time, in
            `mass_unit`, with the shape of `grid`. It is NaN where no mass that was tried would be.
        job: The job with the subhaloes added, which starts at its best fit and can be sampled.
            It is None if there is no detection.
        job_path: The file that `job` was written to, or None.
    """

    detections: tuple[Subhalo, ...]
    limit: Array
    job: Job | None
    job_path: Path | None = None
    _noun = "subhalo(es)"

    @property
    def least_mass(self) -> float | None:
        """The lowest value of `limit`, or None if the arcs are too faint to set any."""
        return self.summary["least_mass"]

    @property
    def share_left(self) -> float:
        """The share of a subhalo's significance that a smooth fit leaves. `limit` allows for it."""
        return self.summary["share_left"]

    def _panels(self, top: float) -> list[Panel]:
        symbol = r"\odot" if self.mass_unit else r"\mathrm{E}"
        title = rf"$\log_{{10}}$ of the limit [$M_{symbol}$]"
        return [
            Panel(_SIGNIFICANCE_TITLE, self.significance, Normalize(0, top), "magma"),
            Panel(title, np.log10(self.limit), Normalize(), "viridis_r"),
        ]

    def _sentences(self, unit: str) -> list[str]:
        row = (
            "A subhalo at ({x:.3f} +- {x_sd:.3f}, {y:.3f} +- {y_sd:.3f}) with {significance:.1f} "
            "sigma, and a mass of {mass:.2e} +- {mass_sd:.1e} {unit}."
        )
        lines = [row.format(**vars(subhalo), unit=unit) for subhalo in self.detections]
        if self.least_mass:
            limit = f"The limit at the best place is {self.least_mass:.1e} {unit}."
        else:
            limit = "These arcs are too faint to show any subhalo that was tried."
        return [*(lines or ["No subhalo."]), limit]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FreeFormScan(Scan):
    """A correction to the smooth lens that assumes no profile. Its `significance` has a sign.

    Attributes:
        detections: The clumps and holes, in the order in which they were found.
        convergence: The convergence to add to the smooth lens, with the shape of `grid`. A term
            that barely passes the threshold is faded in it.
    """

    detections: tuple[Feature, ...]
    convergence: Array
    _noun = "feature(s)"

    def _panels(self, top: float) -> list[Panel]:
        most = max(np.abs(self.convergence).max(), _MIN_CONVERGENCE_RANGE)
        return [
            Panel(_SIGNIFICANCE_TITLE, self.significance, Normalize(-top, top), "RdBu_r"),
            Panel("Added convergence", self.convergence, Normalize(-most, most), "RdBu_r"),
        ]

    def _sentences(self, unit: str) -> list[str]:
        row = (
            "A convergence of {convergence:+.3f} at ({x:.2f}, {y:.2f}) with {significance:.1f} "
            "sigma, about {size:.1f} arcsec across. Its core holds {mass:.1e} {unit}."
        )
        lines = [row.format(**vars(feature), unit=unit) for feature in self.detections]
        return lines or ["The smooth model needs no correction."]
