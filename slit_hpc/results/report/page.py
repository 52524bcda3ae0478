"""The report as one HTML page that needs no other file."""

import re
from base64 import b64encode
from collections.abc import Mapping, Sequence
from html import escape
from importlib.resources import files
from itertools import groupby

import numpy as np

from slit_hpc.io.jobfile.band_tables import of_image
from slit_hpc.results.orientation import x_is_east
from slit_hpc.results.quasar.quantities import KIND, by_image, cannot_constrain
from slit_hpc.results.report.additions import Addition, additions
from slit_hpc.results.report.budget_words import HOW_TO_READ, TITLES, not_covered
from slit_hpc.results.run_results import Results
from slit_hpc.results.source_draws import SCATTER_OMITS
from slit_hpc.results.table import Row
from slit_hpc.results.verdict import Verdict
from slit_hpc.version import __version__

Files = Mapping[str, bytes]

_MEDIA = {"png": "image/png", "csv": "text/csv", "tex": "text/plain"}
_COLOURS = (
    "The mean source in the job's images, each scaled to the same flux. A faint or blurred image "
    "gives a smoother source, which tints the sharpest knots."
)


def page(results: Results, verdict: Verdict, made: Files) -> str:
    """`made` holds the figures and tables by file name. They are embedded."""
    models, corners, traces = (
        [name for name in made if re.fullmatch(rf"{kind}\w*\.png", name)]
        for kind in ("model", "corner", "traces")
    )
    title = escape(f"slit_hpc report: {results.folder.resolve().name}")
    body = [
        f"<h1>{title}</h1>",
        _verdict(verdict),
        *(
            _figure(
                name,
                made,
                f"The most probable sample at r_pix {results.run.parts[-1].r_pix:g}, with its "
                "critical curves and caustics. Residuals are (data − model) / noise. Grey is not "
                "fitted.",
            )
            for name in models
        ),
        "<h2>Parameters</h2>",
        _parameter_table(results),
        f'<p class="note">{_conventions(results)} Download as '
        f"{_download('parameters.csv', made)} or {_download('parameters.tex', made)}.</p>",
        *_quasar(results),
        "<h2>Error budget</h2>",
        _budget(results),
        "<h2>Posterior</h2>",
        *(_figure(n, made, "Each r_pix as lines, and their combination filled.") for n in corners),
        "<h2>Chains</h2>",
        _chain_table(results),
        *(_figure(n, made, "The walkers. The shaded burn-in is left out.") for n in traces),
        "<h2>Source</h2>",
        *([_figure("colour.png", made, _COLOURS)] if "colour.png" in made else []),
        _figure(
            "source.png",
            made,
            f"Flux per image-pixel area, over {len(results.source.magnification)} posterior draws, "
            "with the caustics of the most probable sample. source.fits has the pixels.",
        ),
        f"<p>{escape(SCATTER_OMITS)} The same holds for the errors of the magnification and of the "
        "half-light radius, though they do include the choice of the faintest isophote, from "
        "1/8 to 1/2 of a pixel's noise.</p>",
        *map(_addition, additions(results.folder, results.job, results.run.likelihood)),
        _provenance(results),
    ]
    style = files(__package__).joinpath("page.css").read_text(encoding="utf-8")
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title>\n<style>\n{style}</style>\n</head>\n<body>\n"
        + "\n".join(body)
        + "\n</body>\n</html>\n"
    )


def _prose(text: str) -> str:
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", escape(text))


def _verdict(verdict: Verdict) -> str:
    items = "".join(f"<li>{_prose(warning)}</li>" for warning in verdict.warnings)
    return (
        f'<section class="verdict {verdict.state}"><p><strong>{verdict.headline}</strong></p>'
        f"{items and f'<ul>{items}</ul>'}<p>{_prose(verdict.next_step)}</p></section>"
    )


def _table(head: Sequence[str], *bodies: Sequence[Sequence[str]]) -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>\n"

    body = "".join(f"<tbody>{''.join(line(r, 'td') for r in rows)}</tbody>" for rows in bodies)
    return f'<div class="scroll"><table><thead>{line(head, "th")}</thead>{body}</table></div>'


def _parameter_table(results: Results) -> str:
    head = ["Quantity", "Unit", "Mean", "SD", "Median", "68% interval"]
    head += ["Truth", "Miss / SD"] if results.run.truth else []

    def cells(row: Row) -> list[str]:
        median, above, below = row.interval()
        numbers = [row.rounded(row.mean), row.rounded(row.sd), median, f"{above} {below}"]
        numbers = [row.limit(), "", "", "upper limit at 95%"] if row.limit() else numbers
        numbers += row.against_truth()
        return [row.name, row.unit, *(n.replace("-", "−") for n in numbers)][: len(head)]

    kinds = groupby((row for row in results.rows if row.kind != KIND), lambda row: row.kind)
    return _table(head, *([cells(row) for row in rows] for _, rows in kinds))


def _quasar(results: Results) -> list[str]:
    if not (quasar := results.job.quasar):
        return []
    head, *rows = by_image(results.quasar)
    delays = results.job.time_delays
    note = (
        f"Ratios and differences are against {delays.reference if delays else 'A'}. In the fit, "
        f"each position has a further error of {quasar.astrometric_error:g} arcsec. "
    ) + (
        "Predicted delays are for the Planck 2018 cosmology, and H0 for its densities."
        if results.job.redshifts
        else "With `[redshifts]` in the job, the table predicts the delays too."
    )
    return [
        "<h2>Quasar</h2>",
        _table(head, [[cell.replace("-", "−") for cell in row] for row in rows]),
        f'<p class="note">{_prose(note)}</p>',
        f"<p>{escape(cannot_constrain(results.job))}</p>",
    ]


def _conventions(results: Results) -> str:
    angles = "east of north" if x_is_east(results.job) else "from +y towards +x"
    masses = "With <code>[redshifts]</code> in the job, the table gives the Einstein mass too."
    if results.job.redshifts:
        lens, source = results.job.redshifts
        masses = f"Masses and kpc are for z = {lens:g} and {source:g} in the Planck 2018 cosmology."
    if any(band.origin.zero_point is not None for band in results.job.bands.values()):
        masses += (
            " Magnitudes are AB. The source's is unlensed. The lens's is a total, whose error holds"
            " the light beyond the cut-out and the unknown sky."
        )
    return f"Sampled, then derived, then of the source. Angles are {angles}. {masses}"


def _budget(results: Results) -> str:
    omitted = "".join(f"<li>{_prose(term)}</li>" for term in not_covered(results.job))
    table = "<p>There is none without free mass parameters, or for this solver.</p>"
    if budget := results.budget:
        terms = list(next(iter(budget.values())))
        rows = [
            [
                name,
                results.parameters[name].rounded(results.parameters[name].sd),
                *(f"{round(100 * shares[term])}%".replace("-", "−") for term in terms),
            ]
            for name, shares in budget.items()
        ]
        table = _table(["Quantity", "SD", *(TITLES[term] for term in terms)], rows)
        table += f'<p class="note">{escape(HOW_TO_READ)}</p>'
    return f"{table}<p>These errors do not cover:</p><ul>{omitted}</ul>"


def _chain_table(results: Results) -> str:
    head = ["r_pix", "Steps", "Walkers", "Accepted", "Burn-in", "Longest τ"]
    head += ["Fewest effective samples", "Worst R-hat", "Converged"]
    rows = [
        [
            *(f"{n:g}" for n in (part.r_pix, part.chain.steps, part.chain.walkers)),
            f"{np.mean(part.chain.acceptance):.0%}",
            f"{part.diagnostics.burn_in}",
            _measured(np.max(part.diagnostics.tau), ".1f"),
            _measured(np.min(part.diagnostics.ess), ".0f"),
            _measured(np.max(part.diagnostics.r_hat), ".3f"),
            "yes" if part.diagnostics.converged else "no",
        ]
        for part in results.run.parts
    ]
    return _table(head, rows)


def _measured(value: float, form: str) -> str:
    return format(value, form) if np.isfinite(value) else "unknown"


def _address(name: str, made: Files) -> str:
    return f"data:{_MEDIA[name.rpartition('.')[2]]};base64,{b64encode(made[name]).decode()}"


def _download(name: str, made: Files) -> str:
    return f'<a download="{name}" href="{_address(name, made)}">{name}</a>'


def _figure(name: str, made: Files, caption: str) -> str:
    stem = name.removesuffix(".png")
    return (
        f'<figure><img alt="{stem} figure" src="{_address(name, made)}">'
        f"<figcaption>{escape(caption)} ({stem}.pdf, {name})</figcaption></figure>"
    )


def _addition(own: Addition) -> str:
    parts = [f"<h2>{escape(own.title)}</h2>"]
    if own.picture:
        address = _address("maps.png", {"maps.png": own.picture})
        parts.append(f'<figure><img alt="{escape(own.title)}" src="{address}"></figure>')
    parts += [_table(own.table[0], own.table[1:])] if own.table else []
    return "".join([*parts, *(f"<p>{_prose(note)}</p>" for note in own.notes)])


def _provenance(results: Results) -> str:
    text, versions = results.job.text, results.run.parts[0].chain.versions
    notes = "".join(
        f"<li>{escape(of_image(band.name, note))}</li>"
        for band in results.job.bands.values()
        for note in band.origin.notes
    )
    packages = ", ".join(f"{name} {version}" for name, version in versions.items())
    return (
        "<h2>Input</h2>"
        + (notes and f"<ul>{notes}</ul>")
        + (text and f"<details><summary>Job</summary><pre>{escape(text)}</pre></details>")
        + f'<p class="note">Sampled under likelihood {results.run.likelihood}, with '
        f"{escape(packages)}. Report by slit_hpc {__version__}. "
        "The method builds on Galan, Peel, Joseph, Courbin &amp; Starck 2021, "
        "A&amp;A 647, A176.</p>"
    )
