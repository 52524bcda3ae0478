"""A starter job, with what the search saw on the way to it."""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from slit_hpc.model.band import Band
from slit_hpc.model.job import Job
from slit_hpc.model.job_tables import SceneObject

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from slit_hpc.search.look import FirstLook

PREVIEW_DPI = 110
_NOISE_KEYS = (
    "background_rms",
    "exposure_time",
    "noise_scale",
    "noise_growth",
    "noise_ripples",
    "correlation",
)


@dataclass(frozen=True, eq=False, repr=False)
class StarterJob:
    """The job that the search made from raw pixels, with what you need to judge it.

    Attributes:
        job: The job, which is ready to fit.
        warnings: The search's doubts, and the images that it left out, mirrored or turned.
        taken: For each image, the keys of `[data]` that you did not give, each with the file or
            the measurement that its value came from.
        looks: For each image, the search's model of the galaxies, the arcs and the mask.
        given_names: The name under which each of the job's images was given.
        comments: The text that explains the job's tables and keys, as `save_job` takes it.
        mask_paths: The file of each image's mask, if the job was written.
        preview_path: The file of the preview, if one was written.
        earlier_path: The copy of a job file that was searched again and replaced.
    """

    job: Job
    warnings: tuple[str, ...]
    taken: tuple[dict[str, str], ...]
    looks: tuple["FirstLook", ...]
    given_names: tuple[str, ...]
    comments: Mapping[str, str]
    mask_paths: tuple[Path, ...] = ()
    preview_path: Path | None = None
    earlier_path: Path | None = None

    @property
    def facts(self) -> list[dict[str, Any]]:
        """The figures that `slit-hpc init` prints for each image. Angles are in arcseconds."""
        masks = self.mask_paths or [None] * len(self.looks)
        return list(map(_facts, self.job.images, self.looks, masks))

    @property
    def objects(self) -> tuple[SceneObject, ...]:
        """The objects of the field with their roles, which the preview labels from 1."""
        return self.looks[0].record.objects

    def plot(self) -> "Figure":
        """Draw each image and its arcs, with the objects, the critical curve and the fitted pixels.

        Returns:
            A matplotlib figure with a row of two panels for each image.
        """
        from slit_hpc.workflows.starter.preview import preview_figure

        return preview_figure(self.looks, self.job)

    def __repr__(self) -> str:
        return (
            f"<StarterJob: theta_E = {self.looks[0].theta_E:.3g} arcsec, "
            f"{len(self.looks)} image(s), {len(self.warnings)} warning(s)>"
        )

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.plot().savefig(picture, format="png", dpi=PREVIEW_DPI)
        return picture.getvalue()


def _facts(band: Band, look: "FirstLook", mask: Path | None) -> dict[str, Any]:
    noise = {key: band.origin.data.get(key) or None for key in _NOISE_KEYS}
    if noise["noise_growth"] and noise["background_rms"]:
        # The variance grows with the flux as it would after this many seconds.
        rms = noise["background_rms"] * (noise["noise_scale"] or 1)
        noise["exposure_time"] = noise["exposure_time"] or 1 / (noise["noise_growth"] * rms**2)
    return {
        "mask": mask,
        "pixel_scale": band.observation.grid.pixel_scale,
        **noise,
        "lens_light": bool(look.arcs.galaxies),
        "center": look.centre,
        "theta_E": look.theta_E,
        **({"quasar_images": len(look.points)} if look.points else {}),
        "mask_radius": look.mask_radius,
        "cosmic_rays": look.masked[0],
        "neighbours": look.masked[1] + max(len(look.arcs.galaxies) - 1, 0),
    }
