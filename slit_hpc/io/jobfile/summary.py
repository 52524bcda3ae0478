"""What was understood from a job, as data and as text."""

from dataclasses import asdict
from typing import Any

import numpy as np

from slit_hpc.data.noise.correlation import at_lag
from slit_hpc.model.job import GROUPS, OFFSET_KEYS, Band, Free, Job, Parameter, Tied

Facts = dict[str, Any]


def job_facts(job: Job) -> Facts:
    """The data's and the model's main figures. Those of an image are the first one's."""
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
    seen = band.observation
    return {
        "image_shape": seen.grid.shape,
        "pixel_scale": seen.grid.pixel_scale,
        "pixel_matrix": seen.grid.matrix,
        "fitted_pixels": int(seen.mask.sum()),
        "psf_shape": seen.psf.shape,
        "median_noise": float(np.median(seen.noise[seen.mask])),
        "correlation": seen.correlation,
        "zero_point": band.origin.zero_point,
    }


def _image_lines(label: str, band: Band) -> list[str]:
    seen, settings = band.observation, band.settings
    (a, b), (c, d) = seen.grid.matrix
    turn = np.round(np.degrees(np.arctan2(b, d)), 1) + 0.0
    axes = f"up is {turn:g} degrees from +y towards +x" + (", mirrored" if a * d < b * c else "")
    noise = "independent pixels"
    if seen.correlation is not None:
        across, up = at_lag(seen.correlation, 1, 0), at_lag(seen.correlation, 0, 1)
        noise = f"neighbours correlated by {across:.2f} and {up:.2f}"
    lines = [
        f"image            {size(seen.grid.shape)} pixels of {seen.grid.pixel_scale:.4g} arcsec",
        f"orientation      {axes}",
        f"fitted pixels    {seen.mask.sum()} of {seen.mask.size}",
        f"PSF              {size(seen.psf.shape)} pixels, {seen.psf.max():.1%} in the brightest",
        f"blur             {'before' if seen.effective_psf else 'after'} binning",
        f"noise            median {np.median(seen.noise[seen.mask]):.4g}; {noise}",
    ]
    if band.origin.zero_point is not None:
        lines.append(f"zero point       {band.origin.zero_point:.3f} (AB)")
    if settings.same_source_as:
        lines.append(
            f"source           that of {settings.same_source_as}, times {settings.flux_scale:g}"
        )
    if settings.structure_from:
        lines.append(f"source           borrows the structure of {settings.structure_from}")
    if not band.name:
        return lines
    lines += [f"{key:<16}{_describe(getattr(settings, key))}" for key in OFFSET_KEYS]
    return [f"{label}: {band.name}", *(f"  {line}" for line in lines)]


def job_lines(job: Job) -> list[str]:
    """The same for people."""
    lines = [line for label, band in job.bands.items() for line in _image_lines(label, band)]
    if job.quasar:
        error = 1e3 * job.quasar.astrometric_error
        lines.append(f"quasar           {len(job.quasar.images)} images, placed to {error:g} mas")
    lines += [
        f"marginalised     {', '.join(_marginalised(job)) or 'no PSF error, no multipoles'}",
        f"solver           {job.source.solver}",
        f"free parameters  {len(job.free())}",
    ]
    for group in GROUPS:
        for index, component in enumerate(getattr(job, group)):
            options = "".join(f", {k} = {v}" for k, v in component.options.items())
            shown = f", in {' and '.join(component.bands)}" if component.bands else ""
            lines.append(f"  {group}{index}: {component.profile}{options}{shown}")
            lines += [f"    {k:<12}{_describe(p)}" for k, p in component.parameters.items()]
    offsets = {"offset_x": job.source.offset_x, "offset_y": job.source.offset_y}
    if any(offsets.values()):
        lines += ["  source:", *(f"    {k:<12}{_describe(p)}" for k, p in offsets.items())]
    return lines


def _marginalised(job: Job) -> list[str]:
    has_psf_error = any(band.observation.psf_error for band in job.bands.values())
    terms = {"PSF error": has_psf_error, "multipoles": job.multipoles}
    return [name for name, given in terms.items() if given]


def size(shape: tuple[int, ...]) -> str:
    """Columns x rows."""
    return f"{shape[1]} x {shape[0]}"


def _describe(parameter: Parameter) -> str:
    if isinstance(parameter, Tied):
        return f"tied to {parameter.target}"
    if not isinstance(parameter, Free):
        return f"{parameter:< 11.5g} fixed"
    p = parameter
    prior = f"gaussian {p.mean:g} +- {p.sd:g}" if p.sd else p.prior
    return f"{p.value:< 11.5g} {prior} from {p.min:g} to {p.max:g}"
