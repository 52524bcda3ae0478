"""The chain file: emcee's HDF5 layout, with all that a resume or a report needs beside it."""

import json
import os
import re
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.io import hdf5
from slit_hpc.io.chain_store.job_record import FORMAT_VERSION, restore_job, store_job
from slit_hpc.io.chain_store.soundness import check_chain
from slit_hpc.io.lock import guarded_name
from slit_hpc.io.old_formats.chain import upgrade_attributes, upgrade_pilot
from slit_hpc.model.arrays import Array
from slit_hpc.model.chain import Chain, Trace
from slit_hpc.model.diagnostics import FitDiagnostics, JointDiagnostics
from slit_hpc.model.job import Job
from slit_hpc.version import __version__

_FILE_NAME = re.compile(r"rpix(\d+(?:\.\d+)?)\.h5")
_DIAGNOSTIC_KEYS = {  # each stored key, and the attribute that holds it
    "theta_E": "theta_E",
    "arcs": "arcs",
    "counter_image": "counter_image",
    "multiply_imaged": "multiply_imaged",
    "source_size": "source_size",
    "chi2_nu": "chi2_nu",
    "pixels": "pixels",
    "residual": "residual",
    "residual_share": "residual_share",
    "residual_x": "residual_x",
    "residual_y": "residual_y",
    "outlier": "outlier",
    "outlier_x": "outlier_x",
    "outlier_y": "outlier_y",
    "edge_brightness": "edge_brightness",
}


def chain_path(folder: Path, r_pix: float) -> Path:
    """Return the path of a run's chain at that r_pix, such as rpix3.h5 or rpix2.5.h5."""
    return folder / f"rpix{r_pix:.12g}.h5"


def chain_paths(folder: Path) -> dict[float, Path]:
    """Return a run's chain files by ascending r_pix, with those that a writer is about to make."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; give the one that `sample --out` wrote")
    matches = (_FILE_NAME.fullmatch(guarded_name(path.name)) for path in folder.iterdir())
    return dict(sorted((_tidy(float(m[1])), folder / m[0]) for m in matches if m))


def read_chains(folder: Path) -> list[Chain]:
    """Read the last checkpoint of each chain of a run, by ascending r_pix."""
    return [read_chain(path) for path in chain_paths(folder).values() if path.exists()]


def package_versions() -> dict[str, str]:
    """Return the version of each package on which a chain's values depend."""
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "emcee")}
    return {"slit_hpc": __version__, **libraries}


def write_chain(chain: Chain) -> None:
    """Replace the file in one step, so that a kill at any instant leaves a whole one."""
    with hdf5.create(chain.path, FORMAT_VERSION) as root:
        root.attrs.update(
            likelihood=chain.likelihood,
            best_log_prob=json.dumps(chain.best_log_prob),
            folder=json.dumps(str(chain.path.parent.resolve())),
            parameter_names=chain.names,
            r_pix=float(chain.r_pix),
            seed=str(chain.seed),
            moves=chain.moves,
            finished=chain.finished,
            signs=json.dumps(chain.diagnostics and _stored_diagnostics(chain.diagnostics)),
            edge_brightness=chain.diagnostics.edge_brightness if chain.diagnostics else np.nan,
            checksums=json.dumps(dict(chain.job.origin.checksums)),
            versions=json.dumps(dict(chain.versions)),
        )
        root["best_fit"], root["covariance"] = chain.best_fit, chain.covariance
        store_job(chain.job, root.create_group("job"))
        pilot = root.create_group("pilot", track_order=True)
        for name, array in chain.pilot.items():
            pilot[name.replace("/", "\\")] = _storable(np.asarray(array))
        _write_trace(root.create_group("mcmc"), chain)


def read_chain(path: Path | str) -> Chain:
    """Read a chain's last checkpoint. This takes no lock, and is safe during a run."""
    return hdf5.read(Path(path), "chain file", FORMAT_VERSION, lambda root: _parse(root, path))


def _write_trace(group: h5py.Group, chain: Chain) -> None:
    trace = chain.trace
    group.attrs.update(
        version=chain.versions.get("emcee", ""),
        nwalkers=chain.walkers,
        ndim=trace.samples.shape[2],
        has_blobs=False,
        iteration=chain.steps,
        failed=trace.failed,
        **{f"random_state_{i}": part for i, part in enumerate(trace.random_state)},
    )
    group["chain"], group["log_prob"] = trace.samples, trace.log_prob
    group["accepted"], group["move"] = trace.accepted, trace.move


def _parse(root: h5py.File, path: Path | str) -> Chain:
    folder = Path(path).parent.resolve()
    attributes, group = upgrade_attributes(root.attrs, folder), root["mcmc"]
    steps = int(group.attrs["iteration"])
    trace = Trace(
        samples=group["chain"][:steps],
        log_prob=group["log_prob"][:steps],
        move=group["move"][:steps],
        accepted=group["accepted"][()],
        random_state=tuple(group.attrs[f"random_state_{i}"] for i in range(5)),
        failed=int(group.attrs.get("failed", 0)),
    )
    if len(trace.samples) != steps:
        raise ValueError(f"it holds {len(trace.samples)} of its {steps} steps")
    diagnostics = json.loads(attributes["signs"])
    job = restore_job(root["job"], attributes["format_version"])
    pilot = {k.replace("\\", "/"): _restored(v) for k, v in root["pilot"].items()}
    chain = Chain(
        path=Path(path),
        job=job,
        r_pix=_tidy(float(attributes["r_pix"])),
        seed=int(attributes["seed"]),
        moves=attributes["moves"],
        pilot=upgrade_pilot(pilot, job),
        best_fit=root["best_fit"][()],
        covariance=root["covariance"][()],
        versions=json.loads(attributes["versions"]),
        trace=trace,
        finished=bool(attributes["finished"]),
        diagnostics=_restored_diagnostics(diagnostics) if diagnostics else None,
        best_log_prob=json.loads(attributes["best_log_prob"]),
        likelihood=int(attributes["likelihood"]),
    )
    check_chain(chain)
    return replace(chain, job=_moved(job, Path(json.loads(attributes["folder"])), folder))


def _moved(job: Job, was: Path, now: Path) -> Job:
    """Mend the paths of a job's file and plugins, if they moved with the run's folder."""

    def relocated(path: Path) -> Path:
        beside = now / os.path.relpath(path.parent.resolve(), was) / path.name
        return Path(os.path.normpath(beside)) if os.path.isfile(beside) else path

    if was == now:
        return job
    plugins = tuple(str(relocated(Path(p))) if p.endswith(".py") else p for p in job.plugins)
    return replace(job, plugins=plugins, path=job.path and relocated(job.path))


def _stored_diagnostics(diagnostics: JointDiagnostics) -> dict[str, Any]:
    whole, *bands = (
        {key: getattr(part, held) for key, held in _DIAGNOSTIC_KEYS.items()}
        for part in (diagnostics, *diagnostics.bands)
    )
    return {**whole, "grid_scatter": diagnostics.grid_scatter, "bands": bands}


def _restored_diagnostics(stored: dict[str, Any]) -> JointDiagnostics:
    whole, *bands = (
        {held: part[key] for key, held in _DIAGNOSTIC_KEYS.items() if key in part}
        for part in (stored, *stored["bands"])
    )
    each = tuple(FitDiagnostics(**fields) for fields in bands)
    return JointDiagnostics(**whole, grid_scatter=stored["grid_scatter"], bands=each)


def _tidy(r_pix: float) -> float:
    return int(r_pix) if r_pix.is_integer() else r_pix


def _storable(array: Array) -> Array:
    return np.char.encode(array, "utf-8") if array.dtype.kind == "U" else array


def _restored(dataset: h5py.Dataset) -> Array:
    array = dataset[...]
    return np.char.decode(array, "utf-8") if array.dtype.kind == "S" else array
