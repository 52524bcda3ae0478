"""What was understood from a job, as data and as text."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from tabulate import tabulate

from slit_hpc.data.noise.correlation import at_lag
from slit_hpc.model.band import Band
from slit_hpc.model.components import OFFSET_KEYS, Free, Parameter, Tied
from slit_hpc.model.grid import PixelGrid
from slit_hpc.model.job import Job

Facts = dict[str, Any]
Row = tuple[str, ...]


def job_facts(job: Job) -> Facts:
    """Return the main figures of a job's data and model, as `slit-hpc check --json` prints them.

    The figures of an image at the top level are those of the first.
    """
    bands = (
        {"bands": {b.name: _image_facts(b) for b in job.bands.values()}}
        if job.images[0].name
        else {}
    )
    return {
        **_image_facts(job.bands["data0"]),
        **bands,
        **({"quasar": asdict(job.quasar)} if job.quasar else {}),
        "marginalised": _marginalised(job),
        "solver": job.source.solver,
        "r_pix": job.source.r_pix,
        "free_parameters": list(job.free()),
        "priors": {name: asdict(prior) for name, prior in job.free().items()},
    }


def _image_facts(band: Band) -> Facts:
    observation = band.observation
    return {
        "image_shape": observation.grid.shape,
        "pixel_scale": observation.grid.pixel_scale,
        "pixel_matrix": observation.grid.matrix,
        "fitted_pixels": int(observation.mask.sum()),
        "psf_shape": observation.psf.shape,
        "median_noise": float(np.median(observation.noise[observation.mask])),
        "correlation": observation.correlation,
        "zero_point": band.origin.zero_point,
    }


def job_lines(job: Job, is_east: bool) -> list[str]:
    """Describe a job's images and its model in lines of text, as `slit-hpc check` prints them.

    `is_east` says whether the job's x points east on the sky, and not along its image's columns.
    """
    lines, rows = [], []
    for label, band in job.bands.items():
        if band.name:
            lines += [f"{label}: {band.name}", *_aligned(_image_rows(band, is_east), indent=2)]
        else:
            rows += _image_rows(band, is_east)
    if job.quasar:
        error = 1e3 * job.quasar.astrometric_error
        rows.append(("quasar", f"{len(job.quasar.images)} images, placed to {error:g} mas"))
    rows += [
        ("marginalised", ", ".join(_marginalised(job)) or "no PSF error, no multipoles"),
        ("solver", job.source.solver),
        ("free parameters", str(len(job.free()))),
    ]
    lines += _aligned(rows)
    for _, label, component in job.components():
        options = "".join(f", {k} = {v}" for k, v in component.options.items())
        shown_in = f", in {' and '.join(component.bands)}" if component.bands else ""
        lines.append(f"  {label}: {component.profile}{options}{shown_in}")
        lines += _parameter_lines(component.parameters)
    offsets = {key: getattr(job.source, key) for key in OFFSET_KEYS}
    if any(offsets.values()):
        lines += ["  source:", *_parameter_lines(offsets)]
    return lines


def _orientation(grid: PixelGrid, is_east: bool) -> str:
    """Say where the top of an image points, when it is shown with its first row at the bottom."""
    (a, b), (c, d) = grid.matrix
    turn, is_left_handed = np.round(np.degrees(np.arctan2(b, d)), 1) + 0.0, a * d < b * c
    if not is_east:
        if not turn and not is_left_handed:
            return "x grows to the right and y upwards; north is not known"
        return f"up is {turn:g} degrees from +y towards +x" + ", mirrored" * bool(is_left_handed)
    side = "east" if turn > 0 else "west"
    up = f"up is {abs(turn):g} degrees {side} of north" if turn else "north is up"
    return up if is_left_handed else f"{up}, mirrored (east is clockwise from north)"


def _image_rows(band: Band, is_east: bool) -> list[Row]:
    settings, origin = band.settings, band.origin
    grid, mask, psf = band.observation.grid, band.observation.mask, band.observation.psf
    noise = "independent pixels"
    if (kernel := band.observation.correlation) is not None:
        noise = (
            f"neighbours correlated by {at_lag(kernel, 1, 0):.2f} and {at_lag(kernel, 0, 1):.2f}"
        )
    rows: list[Row] = [
        ("image", f"{size(grid.shape)} pixels of {grid.pixel_scale:.4g} arcsec"),
        ("orientation", _orientation(grid, is_east)),
        ("fitted pixels", f"{mask.sum()} of {mask.size}"),
        ("PSF", f"{size(psf.shape)} pixels, {psf.max():.1%} in the brightest"),
        ("blur", f"{'before' if band.observation.effective_psf else 'after'} binning"),
        ("noise", f"median {np.median(band.observation.noise[mask]):.4g}; {noise}"),
    ]
    if origin.zero_point is not None:
        rows.append(("zero point", f"{origin.zero_point:.3f} (AB)"))
    if settings.same_source_as:
        rows.append(("source", f"that of {settings.same_source_as}, times {settings.flux_scale:g}"))
    if settings.structure_from:
        rows.append(("source", f"borrows the structure of {settings.structure_from}"))
    if band.name:
        rows += [(k, " ".join(_value_and_prior(getattr(settings, k)))) for k in OFFSET_KEYS]
    return rows


def _parameter_lines(parameters: Mapping[str, Parameter]) -> list[str]:
    return _aligned([(key, *_value_and_prior(p)) for key, p in parameters.items()], indent=4)


def _value_and_prior(parameter: Parameter) -> tuple[str, str]:
    if isinstance(parameter, Tied):
        return "", f"tied to {parameter.target}"
    if not isinstance(parameter, Free):
        return f"{parameter:.5g}", "fixed"
    prior = f"gaussian {parameter.mean:g} +- {parameter.sd:g}" if parameter.sd else parameter.prior
    return f"{parameter.value:.5g}", f"{prior} from {parameter.min:g} to {parameter.max:g}"


def _aligned(rows: Sequence[Row], indent: int = 0) -> list[str]:
    table = tabulate(rows, tablefmt="plain", disable_numparse=True) if rows else ""
    return [" " * indent + line for line in table.splitlines()]


def _marginalised(job: Job) -> list[str]:
    has_psf_error = any(band.observation.psf_error for band in job.bands.values())
    terms = {"PSF error": has_psf_error, "multipoles": job.multipoles}
    return [name for name, given in terms.items() if given]


def size(shape: tuple[int, ...]) -> str:
    """Return an array's shape as the text "columns x rows"."""
    return f"{shape[1]} x {shape[0]}"
