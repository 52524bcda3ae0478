"""Imports point one way: from the commands down to the maths."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import slit_hpc
from slit_hpc.inversion.solvers import SOLVERS

PACKAGE = Path(slit_hpc.__file__).parent

# From the bottom up. A part may import from earlier rows only.
LAYERS = [
    {"errors", "version"},
    {"model"},
    {"kernels"},
    {"profiles", "operators", "parallel"},
    {"inversion"},
    {"data"},
    {"io"},
    {"simulation"},
    {"likelihood"},
    {"fit"},
    {"search"},
    {"sampling"},
    {"results"},
    {"workflows"},
    {"api"},
    {"commands"},
    {"__init__", "__main__", "sample", "combine", "survey"},
]
# The same among the folders of a package. Those in one row do not know each other.
FOLDERS = {
    "data": [{"fits"}, {"masks", "catalogue"}, {"noise"}, {"psf"}],
    "io": [{"old_formats"}, {"jobfile"}, {"lenstronomy", "chain_store"}],
    "results": [{"galaxy_flux", "quasar"}, {"grading"}, {"report", "exports"}],
    "workflows": [{"starter", "refinement", "calibration", "evidence", "substructure"}, {"survey"}],
}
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
    - {module}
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


@pytest.mark.parametrize("package", FOLDERS)
def test_the_folders_of_a_package_import_from_lower_ones(package):
    rows = {folder: row for row, folders in enumerate(FOLDERS[package]) for folder in folders}
    folders = {m: m.split(".")[2] for m in IMPORTS if part_of(m) == package and m.count(".") > 2}
    assert set(folders.values()) == rows.keys()
    upward = [
        f"{module} imports {name}"
        for module, folder in folders.items()
        for name in INTERNAL[module] & folders.keys()
        if folders[name] != folder and rows[folders[name]] >= rows[folder]
    ]
    assert upward == []


def test_no_code_tests_a_solvers_name():
    def names_a_solver(node):
        return isinstance(node, ast.Constant) and node.value in SOLVERS

    found = [
        f"{path}:{node.lineno}"
        for path in PACKAGE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Compare)
        and isinstance(node.ops[0], ast.Eq | ast.NotEq)
        and any(map(names_a_solver, (node.left, *node.comparators)))
    ]
    assert found == []


def test_fitting_reads_a_jobs_image_in_one_place():
    parts = "inversion", "likelihood", "fit", "sampling"
    paths = [path for part in parts for path in (PACKAGE / part).rglob("*.py")]
    readers = [path.name for path in paths if "job.observation" in path.read_text(encoding="utf-8")]
    makers = [path.name for path in paths if "Exposure(band." in path.read_text(encoding="utf-8")]
    assert (readers, makers) == ([], ["exposure.py"])


def test_commands_reach_the_package_only_through_its_api():
    """Beside it they know only the options that they turn into flags, and their own rank."""
    options = {
        *("data.lens_options", "data.spelling", "model.settings.scan", "simulation.choices"),
        *("workflows.refinement.settings", "parallel.launch"),
    }
    others = {
        name.removeprefix("slit_hpc.")
        for module, names in INTERNAL.items()
        for name in names
        if part_of(module) == "commands"
        and part_of(name) not in ("commands", "api", "errors", "version")
    }
    assert others == options


def test_no_modules_import_each_other():
    assert len(list(graphlib.TopologicalSorter(INTERNAL).static_order())) == len(IMPORTS)


@pytest.mark.parametrize(
    ("part", "strangers"),
    [
        ("inversion", {"profiles"}),
        ("data", {"operators", "inversion"}),
        ("io", {"operators"}),
        ("parallel", {"model", "profiles", "operators"}),
        ("simulation", {"operators", "inversion"}),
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
    code = "import sys, slit_hpc.commands.sample, slit_hpc.sampling.resident; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "numba" in loaded and not loaded & {"emcee", "h5py", "astropy", "matplotlib"}
