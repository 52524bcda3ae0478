"""Strong-lens mass posteriors with a pixelated starlet source, under MPI and SLURM."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from slit_hpc.version import __version__ as __version__

if TYPE_CHECKING:
    from slit_hpc.api import (
        Results,
        demo_job,
        export_results,
        job_from_arrays,
        load_results,
        reconstruct_source,
        sample_posterior,
        write_report,
    )
    from slit_hpc.errors import InputError, SolveError
    from slit_hpc.io.jobfile.reader import load_job
    from slit_hpc.io.lenstronomy.incoming import from_lenstronomy
    from slit_hpc.profiles.registry import register_mass_profile
    from slit_hpc.results.exports.lenstronomy import to_lenstronomy
    from slit_hpc.results.graded_posterior import Posterior

__all__ = [
    "InputError",
    "Posterior",
    "Results",
    "SolveError",
    "demo_job",
    "export_results",
    "from_lenstronomy",
    "job_from_arrays",
    "load_job",
    "load_results",
    "reconstruct_source",
    "register_mass_profile",
    "sample_posterior",
    "to_lenstronomy",
    "write_report",
]

# Imported on first use, so that `--help` never waits for numba or astropy. The names that
# are not listed here live in `api`.
_HOMES = {
    "InputError": "errors",
    "Posterior": "results.graded_posterior",
    "SolveError": "errors",
    "from_lenstronomy": "io.lenstronomy.incoming",
    "load_job": "io.jobfile.reader",
    "register_mass_profile": "profiles.registry",
    "to_lenstronomy": "results.exports.lenstronomy",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'api')}"), name)
