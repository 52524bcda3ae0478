"""The finished stages of a fit, kept until a chain's first checkpoint, or beside a scan."""

import io
import json
import logging
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from zipfile import BadZipFile

import h5py
import numpy as np

from slit_hpc.errors import InputError
from slit_hpc.io import hdf5
from slit_hpc.io.atomic import remove_partials
from slit_hpc.io.chain_store.chain_file import package_versions
from slit_hpc.io.chain_store.job_changes import differences
from slit_hpc.io.chain_store.job_record import restore_job, store_job
from slit_hpc.model.arrays import Array, within
from slit_hpc.model.job import Job
from slit_hpc.version import LIKELIHOOD

log = logging.getLogger(__name__)

FORMAT_VERSION = 1

Shelter = Callable[[], AbstractContextManager[None]]  # a block that no request to stop cuts short


def pack_arrays(arrays: Mapping[str, Array]) -> Array:
    """Return named arrays as the bytes of an .npz file.

    Unlike HDF5, that format keeps each array's order in memory, on which rounding depends.
    """
    packed = io.BytesIO()
    np.savez(packed, **arrays)  # type: ignore[arg-type]
    return np.frombuffer(packed.getbuffer(), np.uint8)


def unpack_arrays(packed: Array) -> dict[str, Array]:
    """Return the named arrays that `pack_arrays` has turned into bytes."""
    return dict(np.load(io.BytesIO(packed.tobytes()), allow_pickle=False))


class StageCheckpoints:
    """A hidden file that holds the finished stages of the work on one output file.

    Calling it with a stage's name and function returns the stored arrays of that stage, or else
    runs the stage and stores them. Stages of another job, release or likelihood are run again, and
    so are damaged ones. The caller must hold the lock of the output file.
    """

    def __init__(self, chain: Path, job: Job, sheltered: Shelter) -> None:
        self._path, self._job = chain.with_name(f".{chain.name}.pilot"), job
        self._sheltered, self._arrays = sheltered, dict[str, Array]()
        remove_partials(self._path)

    def __call__(self, name: str, stage: Callable[[], Mapping[str, Array]]) -> Mapping[str, Array]:
        if not self._arrays and self._path.exists():
            with suppress(InputError, BadZipFile):
                self._arrays = hdf5.read(self._path, "pilot fit", FORMAT_VERSION, self._parse)
        if stored := within(self._arrays, name):
            log.info("taking the stage %s from its checkpoint", name)
            return stored
        arrays = stage()
        self._arrays |= {f"{name}.{key}": array for key, array in arrays.items()}
        with self._sheltered(), hdf5.create(self._path, FORMAT_VERSION) as root:
            root.attrs["setup"] = self._setup()
            store_job(self._job, root.create_group("job"))
            root["arrays"] = pack_arrays(self._arrays)
        return arrays

    def discard(self) -> None:
        """Delete the file, which is of no use once the chain holds the whole fit."""
        self._arrays = {}
        self._path.unlink(missing_ok=True)

    def _setup(self) -> str:
        return json.dumps([LIKELIHOOD, package_versions(), bool(self._job.search)])

    def _parse(self, root: h5py.File) -> dict[str, Array]:
        if root.attrs["setup"] != self._setup() or differences(restore_job(root["job"]), self._job):
            return {}
        return unpack_arrays(root["arrays"][()])
