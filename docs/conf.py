"""Sphinx's settings for the manual, which `make docs` builds.

The pages are plain Markdown, so that they also read well in the repository. Four of them are
completed here: the front page, the changelog, the commands' flags and the Python reference.
"""

import argparse
import inspect
import logging
import pkgutil
import re
from importlib import import_module
from pathlib import Path

import slit_hpc
from slit_hpc.commands.main import COMMANDS
from slit_hpc.model import settings

ROOT = Path(__file__).resolve().parent.parent

project = "slit_hpc"
release = slit_hpc.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = [".ipynb_checkpoints"]
html_theme = "furo"
html_title = f"slit_hpc {release}"
html_show_copyright = False
myst_heading_anchors = 3

default_role = "code"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
python_maximum_signature_line_length = 88
python_use_unqualified_type_names = True
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 900  # seconds for a cell, which may have to compile the kernels
nb_merge_streams = True

SIDEBAR = {
    "Start here": "tutorial notebook",
    "Guides": "archives noise real-lenses report cluster bands quasars survey scan evidence "
    "calibration refine python slitronomy",
    "Reference": "job-file commands api formats method measurements architecture changelog",
}

# The classes that the public functions return, or that their results hold, by module.
RETURNED = {
    "workflows.starter.starter_job": "StarterJob",
    "workflows.starter.checkup": "JobCheck GridCost",
    "model.job": "Band Component Free",
    "model.observation": "Observation",
    "model.grid": "PixelGrid",
    "model.picture": "Picture",
    "profiles.images": "Images",
    "likelihood.linear_problem": "LinearProblem",
    "results.table": "Row",
    "results.fit": "FitFiles",
    "results.source_draws": "SourceDraws",
    "results.status": "RunStatus ChainStatus",
    "results.combination": "Combination",
    "api.status": "SurveyStatus",
    "workflows.survey.results": "SurveyResults",
    "results.population": "Population",
    "workflows.substructure.result": "Scan SubhaloScan FreeFormScan Detection Subhalo Feature",
    "workflows.evidence.result": "Comparison ModelEvidence",
    "workflows.refinement.result": "RefinedSource SourceComponent",
    "simulation.mock": "Mock Truth",
    "workflows.calibration.result": "Calibration",
    "workflows.calibration.statistics": "Score Table",
}


def page_at_root(name: str) -> str:
    """Return a page from the repository's root, with its links made relative to docs/."""
    text = (ROOT / name).read_text(encoding="utf-8")
    return re.sub(r"\]\((?!\w+:|#)", "](../", text).replace("](../docs/", "](")


def sidebar() -> str:
    """Return the hidden tables of contents from which the theme makes its sidebar."""
    return "".join(
        f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n"
        + "\n".join(pages.split())
        + "\n```\n"
        for caption, pages in SIDEBAR.items()
    )


def command_help() -> str:
    """Return a section for each command, with the text of its `--help`."""
    sections = []
    for name in COMMANDS:
        module = import_module(f"slit_hpc.commands.{name}")
        parser = argparse.ArgumentParser(
            f"slit-hpc {name}",
            description=module.__doc__,
            formatter_class=lambda prog: argparse.HelpFormatter(prog, width=84),
        )
        module.configure(parser)
        sections.append(f"\n## {name}\n\n```text\n{parser.format_help()}```\n")
    return "".join(sections)


def autodoc(title: str, directives: list[str]) -> str:
    """Return a section of the Python reference that holds these autodoc directives."""
    return f"\n## {title}\n\n```{{eval-rst}}\n" + "\n".join(directives) + "```\n"


def autoclass(path: str) -> str:
    """Return the directive for a class. A `Posterior` inherits most of what it offers."""
    inherited = "   :inherited-members:\n" if path.endswith(".Posterior") else ""
    return f".. autoclass:: {path}\n   :members:\n{inherited}"


def python_reference() -> str:
    """Return the sections for the public names, for what they return, and for the settings."""
    public = {f"slit_hpc.{name}": getattr(slit_hpc, name) for name in slit_hpc.__all__}
    functions = [f".. autofunction:: {p}\n" for p, v in public.items() if not inspect.isclass(v)]
    classes = [autoclass(path) for path, value in public.items() if inspect.isclass(value)]
    returned = [
        autoclass(f"slit_hpc.{module}.{name}()")
        for module, names in RETURNED.items()
        for name in names.split()
    ]
    return (
        autodoc("Functions", functions)
        + autodoc("Classes", classes)
        + autodoc("Other results", returned)
        + autodoc("Settings", settings_classes())
    )


def settings_classes() -> list[str]:
    """Return the directives for every module of settings, with the values that its classes hold."""
    directives = [f".. automodule:: {settings.__name__}\n"]
    for module in pkgutil.iter_modules(settings.__path__, f"{settings.__name__}."):
        directives.append(f".. rubric:: `{module.name}`\n\n.. automodule:: {module.name}\n")
        for name, value in vars(import_module(module.name)).items():
            if inspect.isclass(value) and value.__module__ == module.name:
                directives.append(autoclass(f"{module.name}.{name}()"))
            elif type(value).__module__ == module.name:
                directives.append(f"The values in use are those of `{name}`.\n")
    return directives


def complete_page(app, name: str, source: list[str]) -> None:
    """Fill in the generated pages, and point links to the changelog at the site's copy."""
    if name == "index":
        source[0] = page_at_root("README.md") + sidebar()
    elif name == "changelog":
        source[0] = page_at_root("CHANGELOG.md")
    elif name == "commands":
        source[0] += command_help()
    elif name == "api":
        linked = re.sub(r"`(\w+)` \|$", r"{py:func}`~slit_hpc.\1` |", source[0], flags=re.MULTILINE)
        source[0] = linked + python_reference()
    source[0] = source[0].replace("](../CHANGELOG.md", "](changelog.md")


def pages_to_read_again(app, env, added, changed, removed) -> list[str]:
    """Name the pages that depend on files which Sphinx does not watch."""
    return [name for name in ("index", "changelog", "commands", "api") if name not in added]


def configure_jupyter() -> None:
    """Hide Jupyter's progress, and encrypt its link to the kernel, as it otherwise warns."""
    from jupyter_client import KernelManager

    logging.getLogger("traitlets").setLevel(logging.WARNING)
    if hasattr(KernelManager, "transport_encryption"):  # older releases neither encrypt nor warn
        KernelManager.transport_encryption.default_value = "auto"


def setup(app) -> None:
    configure_jupyter()
    app.connect("source-read", complete_page)
    app.connect("env-get-outdated", pages_to_read_again)
