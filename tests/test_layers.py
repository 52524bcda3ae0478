"""Imports point one way: from the commands down to the maths."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import slit_hpc
from slit_hpc.cli import COMMANDS

PACKAGE = Path(slit_hpc.__file__).parent

# From the bottom up. A part may import from earlier rows only.
LAYERS = [
    {"errors", "version", "arguments"},
    {"model"},
    {"kernels"},
    {"profiles", "operators"},
    {"inversion"},
    {"io"},
    {"parallel", "simulation"},
    {"inference"},
    {"results"},
    {"workflows"},
    {"api"},
    {"cli"},
    {*COMMANDS, "__main__", "__init__"},
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}


def name_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


def part_of(module):
    return module.split(".")[1]


def imports_of(path):
    """Also those inside functions."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


IMPORTS = {name_of(path): set(imports_of(path)) for path in PACKAGE.rglob("*.py")}
INTERNAL = {
    module: {found for name in names for found in {name, f"{name}.__init__"} & IMPORTS.keys()}
    # The packages around a module are loaded before it in any case.
    - {"slit_hpc.__init__", f"slit_hpc.{part_of(module)}.__init__"}
    for module, names in IMPORTS.items()
}


def reached_from(part):
    parts = {part_of(n) for m, names in INTERNAL.items() if part_of(m) == part for n in names}
    return parts - {part}


def test_every_part_has_a_layer():
    assert {part_of(module) for module in IMPORTS} == LEVEL.keys()


def test_imports_lead_to_lower_layers():
    upward = [
        f"{module} imports {name}"
        for module, names in INTERNAL.items()
        for name in names
        if part_of(name) != part_of(module) and LEVEL[part_of(name)] >= LEVEL[part_of(module)]
    ]
    assert upward == []


def test_no_modules_import_each_other():
    assert len(list(graphlib.TopologicalSorter(INTERNAL).static_order())) == len(IMPORTS)


@pytest.mark.parametrize(
    ("part", "strangers"),
    [
        ("inversion", {"profiles"}),
        ("io", {"operators"}),
        ("parallel", {"model", "profiles", "operators"}),
    ],
)
def test_a_part_keeps_to_its_subject(part, strangers):
    assert reached_from(part) and not reached_from(part) & strangers


@pytest.mark.parametrize(
    ("library", "user"), [("mpi4py", "parallel.mpi"), ("lenstronomy", "simulation.render")]
)
def test_one_module_owns_a_library_that_may_be_missing(library, user):
    found = {m for m, names in IMPORTS.items() if any(n.split(".")[0] == library for n in names)}
    assert found == {f"slit_hpc.{user}"}


def test_a_worker_loads_neither_the_sampler_nor_the_file_libraries():
    code = "import sys, slit_hpc.sample, slit_hpc.inference.sampling.resident; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "numba" in loaded and not loaded & {"emcee", "h5py", "astropy", "matplotlib"}
