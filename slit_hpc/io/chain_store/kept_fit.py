"""The file in which `optimize` keeps a fit, such as job_fit_rpix3.h5.

The file only saves time: it is used only if fitting again would give the same bits. So it holds
digests of all that shapes a fit, and a checksum of its arrays. Each r_pix has its own file, which
is replaced in one step, so several commands may fit one job at once without a lock.
"""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from glob import escape
from pathlib import Path

import h5py
import numpy as np
from llvmlite.binding import get_host_cpu_name

from slit_hpc.errors import InputError, SlitError
from slit_hpc.io import hdf5
from slit_hpc.io.chain_store.chain_file import package_versions
from slit_hpc.io.chain_store.job_changes import exact_fingerprint
from slit_hpc.io.chain_store.stage_checkpoints import pack_arrays, unpack_arrays
from slit_hpc.model.arrays import Array, within
from slit_hpc.model.job import Job
from slit_hpc.model.parameters import ParameterSpace
from slit_hpc.profiles.lens import Lens
from slit_hpc.profiles.registry import load_plugins
from slit_hpc.version import LIKELIHOOD

FORMAT_VERSION = 1

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_CONTENT = b"slit_hpc kept fit"
_HEADER_BYTES = 2048  # at the start of the file, among which HDF5 puts the first attributes
_PROBE_SIDE = 16  # rays along each side of the image, by which a changed mass profile is noticed

Stages = Mapping[str, Mapping[str, Array]]  # the arrays of each finished stage, by its name


@dataclass(frozen=True, eq=False)
class KeptFit:
    """The finished stages of the fit of one job at one r_pix.

    Attributes:
        r_pix: The source resolution of the fit.
        stages: The arrays of each stage. The first is "mode", whose `theta` suits every r_pix.
        path: The file that they were read from, or None if they were handed over in memory.
    """

    r_pix: float
    stages: Stages
    path: Path | None = None


class Unusable(InputError):
    """A file is not a kept fit of this job. The message says why, as in "it is damaged"."""


def kept_fit_path(folder: Path, job: Job, r_pix: float) -> Path:
    """Return the path at which a folder keeps the job's fit at that r_pix."""
    return folder / f"{_prefix(job)}{r_pix:.12g}.h5"


def kept_fit_paths(folder: Path, job: Job) -> list[Path]:
    """Return the files of a folder that are named like a fit of the job, at any r_pix."""
    try:
        return sorted(filter(os.path.isfile, folder.glob(f"{escape(_prefix(job))}*.h5")))
    except OSError:
        return []


def write_kept_fit(path: Path, job: Job, fit: KeptFit) -> None:
    """Write the file in one step. It replaces an earlier kept fit, and no other kind of file."""
    if os.path.lexists(path) and not _is_kept_fit(path):
        raise InputError(f"{path} is another kind of file, and was left as it is; move it away")
    stages = fit.stages.items()
    packed = pack_arrays({f"{name}.{k}": v for name, arrays in stages for k, v in arrays.items()})
    texts = {
        "software": _software(),
        "job": exact_fingerprint(job),
        "rays": _ray_digest(job, fit.stages["mode"]["theta"]),
        "checksum": _checksum(fit.r_pix, packed),
    }
    with hdf5.create(path, FORMAT_VERSION) as root:
        root.attrs["content"] = np.bytes_(_CONTENT)
        root.attrs.update(likelihood=LIKELIHOOD, r_pix=float(fit.r_pix))
        # HDF5 can hang on a damaged string of variable length, but not on one of fixed length.
        root.attrs.update({key: np.bytes_(text) for key, text in texts.items()})
        root["arrays"] = packed


def read_kept_fit(path: Path, job: Job) -> KeptFit:
    """Return the fit that a file holds, or raise `Unusable` if a new fit might differ from it."""
    if not _is_kept_fit(path):
        raise Unusable("it is another kind of file")
    try:
        return hdf5.read(path, "kept fit", FORMAT_VERSION, lambda root: _parse(root, path, job))
    except Unusable:
        raise
    except (SlitError, MemoryError):  # a damaged header may claim an array of any size
        raise Unusable("it is damaged, or comes from a later release") from None


def _parse(root: h5py.File, path: Path, job: Job) -> KeptFit:
    attributes = root.attrs
    if (likelihood := int(attributes["likelihood"])) != LIKELIHOOD:
        raise Unusable(f"it has likelihood {likelihood}, and this release has {LIKELIHOOD}")
    if attributes["job"].decode() != exact_fingerprint(job):
        raise Unusable("the job has changed since")
    if attributes["software"].decode() != _software():
        raise Unusable("it was made by other versions of the software, or on another processor")
    r_pix, packed = float(attributes["r_pix"]), root["arrays"][()]
    if attributes["checksum"].decode() != _checksum(r_pix, packed):
        raise Unusable("it is damaged")
    arrays = unpack_arrays(packed)
    if attributes["rays"].decode() != _ray_digest(job, arrays["mode.theta"]):
        raise Unusable("a mass profile has changed since")
    names = dict.fromkeys(key.partition(".")[0] for key in arrays)
    return KeptFit(r_pix, {name: within(arrays, name) for name in names}, path)


def _prefix(job: Job) -> str:
    return f"{job.path.stem if job.path else 'job'}_fit_rpix"


def _is_kept_fit(path: Path) -> bool:
    """Judge by the first bytes alone, so that a kept fit is known even when it is damaged."""
    if not os.path.isfile(path):
        return False
    try:
        with open(path, "rb") as file:
            header = file.read(_HEADER_BYTES)
    except OSError:
        return False
    return header.startswith(_HDF5_SIGNATURE) and _CONTENT in header


def _software() -> str:
    """Name the libraries and the kind of processor, each of which can change the rounding."""
    return json.dumps({**package_versions(), "processor": get_host_cpu_name()})


def _checksum(r_pix: float, packed: Array) -> str:
    digest = hashlib.sha256(float(r_pix).hex().encode())
    digest.update(packed.data)
    return digest.hexdigest()


def _ray_digest(job: Job, mode: Array) -> str:
    """Return a digest of where some rays land, for the starting lens and for the one at `mode`.

    The job knows its plugins' code, but not the modules and files that they read, nor a profile
    that a script has registered directly.
    """
    load_plugins(job.plugins)
    space, grid = ParameterSpace(job), job.observation.grid
    rows, columns = (np.linspace(0, side - 1, _PROBE_SIDE) for side in grid.shape)
    x, y = grid.to_sky(*np.meshgrid(columns, rows))
    with np.errstate(all="ignore"):
        landings = [Lens.at(space, theta).trace(x, y) for theta in (space.start, mode)]
    return hashlib.sha256(np.array(landings).tobytes()).hexdigest()
