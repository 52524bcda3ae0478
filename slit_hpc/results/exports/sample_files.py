"""Samples in the formats of ArviZ and GetDist. Writing them needs neither library."""

import io
import math
from collections.abc import Iterable, Mapping, Sequence

import h5py
import numpy as np

from slit_hpc.model.arrays import Array
from slit_hpc.version import __version__


def arviz_file(groups: Mapping[str, Mapping[str, Array]], attributes: Mapping[str, str]) -> bytes:
    """Return a netCDF-4 file of (chain, draw) variables in groups, such as "posterior".

    The file and each group get the `attributes`.
    """
    with h5py.File(content := io.BytesIO(), "w", track_order=True) as file:
        file.attrs.update(attributes)
        for title, variables in groups.items():
            group = file.create_group(title, track_order=True)
            group.attrs.update(inference_library="slit_hpc", inference_library_version=__version__)
            group.attrs.update(attributes)
            shape = next(iter(variables.values())).shape
            for axis, length in zip(("chain", "draw"), shape, strict=True):
                group.create_dataset(axis, data=np.arange(length)).make_scale(axis)
            for name, values in variables.items():
                dimensions = group.create_dataset(name, data=values).dims
                dimensions[0].attach_scale(group["chain"])
                dimensions[1].attach_scale(group["draw"])
    return content.getvalue()


def getdist_files(
    root: str,
    columns: Mapping[str, Array],
    log_posterior: Array,
    labels: Mapping[str, str],
    bounds: Mapping[str, tuple[float, float]],
    properties: Mapping[str, str],
) -> dict[str, bytes]:
    """Return GetDist's files by name, with a text file for each row of the (chain, draw) arrays.

    A column without bounds is marked as derived. Each of the `properties` is one line, which
    GetDist reads into `samples.properties`.
    """
    table = np.stack([np.ones_like(log_posterior), -log_posterior, *columns.values()], axis=-1)
    files = {f"{root}_{i}.txt": number_table(chain, " ") for i, chain in enumerate(table, start=1)}
    files[f"{root}.paramnames"] = _lines(
        f"{name}{'' if name in bounds else '*'}\t{labels[name]}" for name in columns
    )
    files[f"{root}.ranges"] = _lines(
        " ".join([name, *(repr(float(end)) if math.isfinite(end) else "N" for end in ends)])
        for name, ends in bounds.items()
    )
    files[f"{root}.properties.ini"] = _lines(f"{key}={text}" for key, text in properties.items())
    return files


def number_table(rows: Array, delimiter: str, heading: Sequence[str] = ()) -> bytes:
    """Return rows of numbers as lines of text, under an optional heading."""
    np.savetxt(
        text := io.BytesIO(), rows, "%.12g", delimiter, "\n", delimiter.join(heading), "", ""
    )
    return text.getvalue()


def _lines(lines: Iterable[str]) -> bytes:
    return "".join(f"{line}\n" for line in lines).encode()
