"""Mock lenses with a known truth, and the calibration of the error bars on them.

Heavy modules are imported inside the functions, so that MPI workers start without them.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from slit_hpc.api.checks import as_job, as_number, as_path, check_whole_number
from slit_hpc.api.pools import pool_on_master
from slit_hpc.errors import InputError
from slit_hpc.simulation.choices import MIN_PIXELS, RANGES, MockChoices, Recipe

if TYPE_CHECKING:
    from slit_hpc.model.job import Job
    from slit_hpc.simulation.mock import Mock
    from slit_hpc.workflows.calibration.result import Calibration

_SINGLE_MOCK_DEFAULTS: dict[str, Any] = {
    "lens": "SIE",
    "configuration": "quad",
    "camera": "ir",
    "theta_e": 1.2,
    "snr": 500.0,
}


def simulate_lens(
    out: str | Path | None = None,
    *,
    seed: int = 0,
    index: int | None = None,
    raw: bool = False,
    demo: bool = False,
    crowded: bool | str = False,
    telescope: str | None = None,
    bands: int = 1,
    **choices: Unpack[MockChoices],
) -> Mock:
    """Make a mock lens by fine ray tracing, as `slit-hpc simulate` does.

    By default it is a spiral galaxy, seen as a quad through an SIE with θ_E = 1.2 arcsec, by the
    "ir" camera at a signal-to-noise of 500. With `index`, and in `calibrate_errors`, the choices
    that are not given vary from mock to mock, over the ranges below.

    The source is traced with 8 × 8 rays a pixel, and 32 × 32 in the 100 sharpest pixels, by none
    of the operators that a fit uses. That sky is blurred on 4 × 4 cells to a pixel, and then
    binned. The PSF is that of an obstructed 2.4 m mirror with random aberrations. The noise is
    Gaussian, with the variance of the background and the photons. About 70% of the mocks have a
    circular mask.

    This uses no pool. Under `mpiexec`, each rank that calls it gets the same mock.

    Args:
        out: A folder for `job.toml` and its FITS files, `truth.json` and `truth.fits`. No file is
            ever overwritten. By default nothing is written.
        seed: Sets every random choice.
        index: Make the mock with this number of `calibrate_errors` with the same choices.
        raw: Make an image as a survey would deliver it, for `find_lens`: with a bright, twisted
            and boxy galaxy, a neighbour and cosmic rays. No job file is written for it.
        demo: Make the small built-in demo lens, which takes no other choice.
        crowded: Make an image for `find_lens` of a lens among other galaxies and stars. It is
            "satellite", "pair", "group", "field" or "spiral", and with True those take turns as
            the seed counts up. All else varies with the seed, so it takes none of the keywords
            below. Its `job` holds only the pixels, and its `truth` has the `lens` and the role of
            each of the `objects`. No job file is written for it.
        telescope: What takes a crowded mock: "euclid", with pixels of 0.1 arcsec, or "hubble",
            with pixels of 0.05. By default the seed chooses.
        bands: The number of a crowded mock's images, from 1 to 3, each through another filter.

    Keyword Args:
        source (str): "spiral", "smooth", "clumpy", "compact", "merging" or "group". Otherwise the
            first five take turns with the `galaxies`.
        galaxies (list): FITS files with sky-subtracted pictures of galaxies, which are turned and
            resized as sources.
        source_radius (float): The source's half-light radius in arcseconds. Otherwise it is 0.12
            to 0.3 θ_E, or 0.04 to 0.09 for a compact source, or 0.2 to 0.45 for a group or a
            FITS galaxy.
        lens (str): "SIE", or "EPL" with a free slope of 1.8 to 2.25. Each has a shear of 0.01 to
            0.07. Otherwise the two take turns.
        theta_e (float): The Einstein radius in arcseconds. Otherwise it is 0.7 to 1.7, and 11 to
            24 pixels.
        configuration (str): "double", "quad" or "ring", whose lenses have axis ratios of 0.65 to
            0.95, 0.55 to 0.8, and 0.8 to 0.97. Otherwise it is any, but no ring with a quasar.
        camera (str): "uvis", "acs", "ir-fine", "ir" or "wfpc2", with pixels of 0.04, 0.05, 0.065,
            0.08 and 0.1 arcsec. Otherwise it is any.
        pixels (int): The image's side. Otherwise it is 60 to 100, to hold the arcs.
        snr (float): The lensed source's signal-to-noise, summed over the pixels in quadrature.
            Otherwise it is 100 to 700.
        lens_light (bool): Add a Sérsic lens galaxy with 2 to 8 times the arcs' flux. Its shape is
            free in the job.
        quasar (str): Add a quasar, which the job fits as a "SOURCE_POSITION" or with a
            "LENSED_POSITION" for each image. Its images have 0.3 to 1.5 times the arcs' flux, and
            15% of microlensing.
        noise (str): "independent", the default; "correlated", by 0.29 to 0.48 between neighbours;
            "correlation-ignored", which is that image with no correlation in the job; or
            "resampled", as if from pixels three times as large, which correlates them by 0.84.
        start (str): "near", the default, starts the job 10 to 40% of each prior's half-width from
            the truth. "rough" has θ_E off by 20%, and a round, unsheared lens under wide priors.
        renderer (str): What traces the source: "slit_hpc", the default; "lenstronomy"; or "mixed",
            which gives every fourth mock to lenstronomy.

    Returns:
        The mock, with a `job` that holds no true value, and apart from it the `truth`.

    Raises:
        InputError: A choice is not allowed, or `out` already holds a mock's files.
    """
    from slit_hpc.simulation.crowded.assembly import crowded_mock
    from slit_hpc.simulation.demo import demo_mock
    from slit_hpc.simulation.files import save_mock
    from slit_hpc.simulation.raw import raw_mock
    from slit_hpc.simulation.suite import follow

    recipe, folder = _recipe(choices), None if out is None else as_path("out", out)
    check_whole_number("seed", seed, 0)
    check_whole_number("bands", bands, 1)
    if bool(demo) + bool(raw) + bool(crowded) + (index is not None) > 1:
        raise InputError(
            "demo, raw, crowded and index each make another kind of mock; give only one"
        )
    if crowded and recipe != Recipe():
        raise InputError("--crowded varies all by the seed, and takes only --telescope and --bands")
    if not crowded and (telescope is not None or bands != 1):
        raise InputError("--telescope and --bands describe a crowded mock; add --crowded")
    if demo and (recipe != Recipe() or seed):
        raise InputError("--demo is one fixed lens, and takes none of the flags of a mock")
    if index is not None:
        check_whole_number("index", index, 0)
    elif len(recipe.galaxies) + bool(recipe.source) > 1:
        raise InputError("a mock has one source: give one --galaxy, or --source")
    else:
        defaults = {k: v for k, v in _SINGLE_MOCK_DEFAULTS.items() if getattr(recipe, k) is None}
        recipe = replace(recipe, **defaults)
    if crowded:
        mock = crowded_mock(seed, None if crowded is True else crowded, telescope, bands)
    elif raw:
        mock = raw_mock(recipe, seed)
    else:
        mock = demo_mock() if demo else follow(recipe, index or 0, seed)
    return replace(mock, path=save_mock(mock, folder, not (raw or crowded))) if folder else mock


def calibrate_errors(
    job: Job | str | Path | None = None,
    out: str | Path | None = None,
    *,
    mocks: int = 60,
    r_pix: float | Iterable[float] | None = None,
    chains: int = 0,
    max_steps: int | None = None,
    solver: str | None = None,
    seed: int = 0,
    processes: int = 1,
    **choices: Unpack[MockChoices],
) -> Calibration:
    """Fit many mocks from starts off the truth, and measure how well the error bars hold.

    This does what `slit-hpc calibrate` does. Each fit gets the true PSF and the true family of
    mass profiles, so a calibration tests the source model and the statistics. It says nothing of a
    wrong PSF, substructure or a mass sheet.

    Under `mpiexec`, only rank 0 returns: the others work for it, and then exit.

    Args:
        job: A job or the path of a job file, for the mocks to imitate. Its data are fitted once,
            and that fit is the truth. The mocks keep its pixels' grid, PSF, noise, mask, priors and
            solver, and get other galaxies as sources. By default the mocks vary in all of those.
        out: A folder for `calibration.json`, `calibration.png` and each fit. The same call resumes
            it, and more mocks, r_pix or chains extend it. By default nothing is written.
        mocks: The number of mocks.
        r_pix: One source resolution or several, at each of which every mock is fitted. By default
            they are the job's, or 2, 3, 4 and 5.
        chains: The number of mocks that are also sampled, to compare with their Laplace errors.
        max_steps: The length at which a chain that has not converged ends.
        solver: "reweighted" or "threshold". The second has no Laplace errors, so every mock is
            sampled. By default it is the job's, or "reweighted".
        seed: Sets every random choice of the mocks.
        processes: The number of local processes to compute on.
        **choices: The keywords of `simulate_lens` that describe a mock, such as `lens="EPL"`.
            Those that are not given vary. With a `job`, only `galaxies` and `source` are allowed.

    Returns:
        The bias, the rms of z = (estimate - truth) / sd and the coverage of each parameter, and
        the errors of the fluxes. It has `plot()`.

    Raises:
        InputError: An argument is not allowed, or `out` holds another calibration.
        SolveError: The fit to the job's own data failed. A mock's failed fit is only recorded.
    """
    with pool_on_master(processes) as pool:
        from slit_hpc.workflows.calibration.plan import Plan
        from slit_hpc.workflows.calibration.run import calibrate_on

        check_whole_number("mocks", mocks, 1)
        check_whole_number("chains", chains, 0)
        check_whole_number("seed", seed, 0)
        if max_steps is not None:
            check_whole_number("max_steps", max_steps, 1)
        plan = Plan(
            recipe=_recipe(choices),
            seed=int(seed),
            mocks=mocks,
            job=None if job is None else as_job(job),
            r_pix=tuple(as_number("r_pix", value, 1) for value in _listed(r_pix)),
            solver=solver,
            chains=chains,
            max_steps=None if max_steps is None else int(max_steps),
        )
        return calibrate_on(pool, plan, None if out is None else as_path("out", out))


def _recipe(choices: MockChoices) -> Recipe:
    """Check the keywords that describe mocks. One whose value is None counts as not given."""
    allowed = list(MockChoices.__annotations__)
    if unknown := [key for key in choices if key not in allowed]:
        raise InputError(f"{unknown[0]} is not an option; those of a mock are {', '.join(allowed)}")
    given: dict[str, Any] = {key: value for key, value in choices.items() if value is not None}
    given["galaxies"] = tuple(str(as_path("galaxies", p)) for p in _listed(given.get("galaxies")))
    given |= {key: as_number(key, given[key]) for key in RANGES if key in given}
    if "pixels" in given:
        check_whole_number("pixels", given["pixels"], MIN_PIXELS)
        given["pixels"] = int(given["pixels"])
    if (lens_light := given.get("lens_light", False)) not in (True, False):
        raise InputError(f"lens_light is {lens_light!r}; allowed: True or False")
    given["lens_light"] = bool(lens_light)
    return Recipe(**given)


def _listed(values: Any) -> list[Any]:
    """An argument that may be None, one value or several, as a list."""
    if values is None:
        return []
    return (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )
