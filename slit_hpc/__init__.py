"""Strong-lens mass posteriors with a pixelated starlet source, under MPI and SLURM."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from slit_hpc.version import __version__ as __version__

if TYPE_CHECKING:
    from slit_hpc.api.cluster import copy_slurm_scripts as copy_slurm_scripts
    from slit_hpc.api.figures import plot_corner as plot_corner
    from slit_hpc.api.figures import plot_fit as plot_fit
    from slit_hpc.api.figures import plot_source as plot_source
    from slit_hpc.api.figures import plot_source_colour as plot_source_colour
    from slit_hpc.api.figures import plot_traces as plot_traces
    from slit_hpc.api.finding import check_job as check_job
    from slit_hpc.api.finding import find_lens as find_lens
    from slit_hpc.api.finding import preview_lens as preview_lens
    from slit_hpc.api.fitting import fit_lens as fit_lens
    from slit_hpc.api.fitting import reconstruct_source as reconstruct_source
    from slit_hpc.api.mocks import calibrate_errors as calibrate_errors
    from slit_hpc.api.mocks import simulate_lens as simulate_lens
    from slit_hpc.api.results import combine_chains as combine_chains
    from slit_hpc.api.results import export_results as export_results
    from slit_hpc.api.results import load_results as load_results
    from slit_hpc.api.results import run_status as run_status
    from slit_hpc.api.results import write_report as write_report
    from slit_hpc.api.sampling import sample_posterior as sample_posterior
    from slit_hpc.api.studies import compare_models as compare_models
    from slit_hpc.api.studies import refine_source as refine_source
    from slit_hpc.api.studies import scan_subhaloes as scan_subhaloes
    from slit_hpc.api.surveys import run_survey as run_survey
    from slit_hpc.errors import InputError as InputError
    from slit_hpc.errors import SolveError as SolveError
    from slit_hpc.io.job_writer import save_job as save_job
    from slit_hpc.io.jobfile.from_arrays import job_from_arrays as job_from_arrays
    from slit_hpc.io.jobfile.reader import load_job as load_job
    from slit_hpc.io.lenstronomy.incoming import from_lenstronomy as from_lenstronomy
    from slit_hpc.model.job import Job as Job
    from slit_hpc.model.reconstruction import Reconstruction as Reconstruction
    from slit_hpc.profiles.lens import Lens as Lens
    from slit_hpc.profiles.registry import register_mass_profile as register_mass_profile
    from slit_hpc.results.exports.lenstronomy import to_lenstronomy as to_lenstronomy
    from slit_hpc.results.fit import Fit as Fit
    from slit_hpc.results.graded_posterior import Posterior as Posterior
    from slit_hpc.results.run_results import Results as Results
    from slit_hpc.simulation.demo import demo_job as demo_job

# The module of each public name. It is imported on first use, so that `--help` never waits for
# numba or astropy.
_HOMES = {
    "copy_slurm_scripts": "api.cluster",
    "plot_corner": "api.figures",
    "plot_fit": "api.figures",
    "plot_source": "api.figures",
    "plot_source_colour": "api.figures",
    "plot_traces": "api.figures",
    "check_job": "api.finding",
    "find_lens": "api.finding",
    "preview_lens": "api.finding",
    "fit_lens": "api.fitting",
    "reconstruct_source": "api.fitting",
    "calibrate_errors": "api.mocks",
    "simulate_lens": "api.mocks",
    "combine_chains": "api.results",
    "export_results": "api.results",
    "load_results": "api.results",
    "run_status": "api.results",
    "write_report": "api.results",
    "sample_posterior": "api.sampling",
    "compare_models": "api.studies",
    "refine_source": "api.studies",
    "scan_subhaloes": "api.studies",
    "run_survey": "api.surveys",
    "InputError": "errors",
    "SolveError": "errors",
    "save_job": "io.job_writer",
    "job_from_arrays": "io.jobfile.from_arrays",
    "load_job": "io.jobfile.reader",
    "from_lenstronomy": "io.lenstronomy.incoming",
    "Job": "model.job",
    "Reconstruction": "model.reconstruction",
    "Lens": "profiles.lens",
    "register_mass_profile": "profiles.registry",
    "to_lenstronomy": "results.exports.lenstronomy",
    "Fit": "results.fit",
    "Posterior": "results.graded_posterior",
    "Results": "results.run_results",
    "demo_job": "simulation.demo",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        hint = "; dir(slit_hpc) lists the public names, such as find_lens and fit_lens"
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}{hint}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
