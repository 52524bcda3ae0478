"""The quantities of a quasar by name, such as "quasar_B.predicted_delay", and their table."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from slit_hpc.likelihood.astrometry import Astrometry
from slit_hpc.likelihood.pilot_state import PilotState
from slit_hpc.model.arrays import Array
from slit_hpc.model.components import Address
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.model.quasar import IMAGE_NAMES, TimeDelays
from slit_hpc.results.labels import in_band
from slit_hpc.results.quasar.cosmography import Distance, distance_from, planck, sheet_draws
from slit_hpc.results.quasar.images import draw_images, laplace_draws
from slit_hpc.results.table import Row, aligned

KIND = "quasar"  # the `kind` of a quasar's rows in the table of results

_LAPLACE_DRAWS = 500  # of the lens, about a best fit


class QuasarDraws(NamedTuple):
    """Draws of a quasar's quantities, by name. Each has an entry for each lens in `thetas`."""

    thetas: Array
    quantities: dict[str, Array]
    distance: Distance | None  # if delays were measured

    def __repr__(self) -> str:
        return f"<QuasarDraws: {len(self.thetas)} draws of {len(self.quantities)} quantities>"

    def rows(self) -> dict[str, Row]:
        """Summarise each quantity's draws as a row of the table of results."""
        return {name: Row.of(name, KIND, draws) for name, draws in self.quantities.items()}


def around_best_fit(job: Job, pilot: PilotState) -> QuasarDraws:
    """Draw the quasar's quantities from Laplace's approximation about the best fit."""
    astrometry = Astrometry(job, dict(pilot.quasar))
    thetas = laplace_draws(astrometry, ParameterSpace(job), pilot, _LAPLACE_DRAWS)
    return quasar_draws(job, [(astrometry, thetas)])


def quasar_draws(job: Job, parts: Sequence[tuple[Astrometry, Array]]) -> QuasarDraws:
    """Compute the quasar's quantities at draws of θ.

    Each of `parts` pairs the positions that one fit measured with the draws of θ that belong to it.
    """
    rng, delays = np.random.default_rng(0), job.time_delays or TimeDelays()
    lots = [draw_images(job, astrometry, thetas, rng) for astrometry, thetas in parts]
    places = np.concatenate([lot.positions for lot in lots])
    mu = np.concatenate([lot.magnifications for lot in lots])
    first = IMAGE_NAMES.index(delays.reference)
    absolute = {"x": places[..., 0], "y": places[..., 1], "magnification": mu}
    relative = {"predicted_flux_ratio": np.abs(mu / mu[:, [first]])}
    for label, band in job.bands.items():
        fluxes = np.concatenate([lot.fluxes[label] for lot in lots])
        relative[in_band("flux_ratio", job, band)] = fluxes / fluxes[:, [first]]
    sources = np.concatenate([lot.sources for lot in lots])
    shared, distance = {"source_x": sources[:, 0], "source_y": sources[:, 1]}, None
    if potentials := [lot.potentials for lot in lots if lot.potentials is not None]:
        absolute["fermat_potential"] = phi = np.concatenate(potentials)
        relative["fermat_difference"] = later = phi - phi[:, [first]]
        if job.redshifts:
            cosmos, sheets = planck(job.redshifts), sheet_draws(delays, rng, len(phi))
            shared |= sheets
            sheet = sheets.get("lambda_int", np.ones(len(phi))) * (1 - sheets.get("kappa_ext", 0))
            relative["predicted_delay"] = cosmos.days * cosmos.distance * sheet[:, None] * later
            distance = distance_from(delays, phi, job.redshifts, rng) if delays.days else None
            if distance and distance.draws is not None:
                shared["time_delay_distance"] = distance.draws / sheet
                shared["H0"] = cosmos.hubble * cosmos.distance * sheet / distance.draws
    quantities = {
        f"{KIND}_{IMAGE_NAMES[i]}.{key}": draws[:, i]
        for i in range(mu.shape[1])
        for key, draws in (absolute if i == first else absolute | relative).items()
    }
    quantities |= {f"{KIND}.{key}": draws for key, draws in shared.items()}
    return QuasarDraws(np.vstack([lot.thetas for lot in lots]), quantities, distance)


def by_image(rows: Mapping[str, Row]) -> list[list[str]]:
    """Return a table's head and rows of mean ± sd, with a column for each of the quasar's images.

    The quantities that the images share come last, in the first image's column.
    """
    labels = [k for k in dict.fromkeys(Address.of(name).label for name in rows) if k != KIND]
    lines: dict[tuple[bool, str], list[str]] = {}
    for name, row in sorted(rows.items(), key=lambda item: Address.of(item[0]).label == KIND):
        _, label, key = Address.of(name)
        cells = lines.setdefault((label == KIND, key), [key, row.unit, *[""] * len(labels)])
        column = 0 if label == KIND else labels.index(label)
        cells[2 + column] = row.with_error()
    return [["Quasar", "", *(label[-1] for label in labels)], *lines.values()]


def as_paragraphs(job: Job, rows: Mapping[str, Row]) -> str:
    """Return the quasar's table for a terminal, followed by the caveat on sheets of mass."""
    return f"{aligned(by_image(rows))}\n\n{textwrap.fill(mass_sheet_caveat(job), 100)}"


def mass_sheet_caveat(job: Job) -> str:
    """Return a paragraph on the sheets of mass that this job's delays and distance rest on."""
    delays, clauses = job.time_delays or TimeDelays(), []
    meanings = {
        "kappa_ext": ("the convergence of the line of sight", 0),
        "lambda_int": ("a sheet within the lens", 1),
    }
    for key, prior in delays.sheets.items():
        whose = "the default" if prior == TimeDelays().sheets[key] else "your"
        meaning, absent = meanings[key]
        value = "has {} prior, {:g} ± {:g}".format(whose, *prior) if prior else ""
        clauses.append(f"{key}, {meaning}, {value or f'is taken as exactly {absent}'}")
    return (
        "No image can constrain a sheet of mass. It leaves every position and flux ratio as it is, "
        "but scales the Fermat potentials, the delays and H0 by lambda_int (1 - kappa_ext). Here "
        f"{clauses[0]}, and {clauses[1]}. Counts of galaxies and stellar kinematics measure them "
        "for one lens, and [time_delays] takes the result. Observed flux ratios are changed by "
        "microlensing, dust and variability, so they are not fitted."
    )
