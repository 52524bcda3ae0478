"""A description of the public interface as plain data.

Run as a script in a release's checkout, it prints as JSON the part that the manual there shows.
"""

import argparse
import inspect
import json
import re
from importlib import import_module
from pathlib import Path

import slit_hpc
from slit_hpc.commands.main import COMMANDS

RUN = Path(__file__).parent / "format_1" / "reweighted"
TAUGHT = ("io.job_writer.save_job", "simulation.suite.make_mock", "simulation.picture.sdr")


def arguments(function):
    """Each argument's name, kind and default."""
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def functions():
    found = {name: getattr(slit_hpc, name) for name in slit_hpc.__all__}
    for path in TAUGHT:
        module, _, name = path.rpartition(".")
        found[path] = getattr(import_module(f"slit_hpc.{module}"), name)
    return {k: arguments(v) for k, v in found.items() if not k.endswith(("Error", "Results"))}


def objects():
    """One of each thing that the public functions hand out."""
    from slit_hpc.simulation.suite import make_mock

    results = slit_hpc.load_results(RUN, 2)
    job, part = results.job, results.run.parts[0]
    posterior = slit_hpc.Posterior(job, 2)
    mock = make_mock(0, camera="ir", theta_e=0.7, pixels=28)
    return {
        "results": results,
        "results.run": results.run,
        "results.source": results.source,
        "row": results.parameters["mass0.theta_E"],
        "part": part,
        "part.diagnostics": part.diagnostics,
        "job": job,
        "job.observation": job.observation,
        "job.source": job.source,
        "job.sampler": job.sampler,
        "component": job.mass[0],
        "free": job.free()["mass0.theta_E"],
        "grid": job.observation.grid,
        "posterior": posterior,
        "reconstruction": results.best_fit,
        "mock": mock,
        "mock.truth": mock.truth,
        "picture": mock.truth.source,
    }


def members(thing):
    """A method's arguments, and None for any other attribute."""
    return {
        name: arguments(getattr(thing, name))
        if inspect.isfunction(getattr(type(thing), name, None))
        else None
        for name in dir(thing)
        if not name.startswith("_")
    }


def shown_in_manual(members):
    """Those members that a page for users names as code."""
    pages = (page for page in Path("docs").glob("*.md") if page.name != "architecture.md")
    code = re.findall(r"```python.*?```|`[^`\n]+`", "".join(map(Path.read_text, pages)), re.DOTALL)
    words = set(re.findall(r"\w+", " ".join(code)))
    return {name: arguments for name, arguments in members.items() if name in words}


def flags(command):
    """Each flag's number of values, default and choices. Positional ones come in their order."""
    parser = argparse.ArgumentParser(add_help=False)
    import_module(f"slit_hpc.commands.{command}").configure(parser)
    found = {}
    for index, a in enumerate(sorted(parser._actions, key=lambda a: bool(a.option_strings))):
        for name in a.option_strings or [f"argument {index}"]:
            found[name] = [a.nargs, str(a.default), a.required, list(a.choices or ())]
    return found


def job_keys(folder):
    """What each table accepts, as the message about an unknown key lists it."""
    text = (RUN / "job.toml").read_text().replace(' = "image', f' = "{RUN}/image')
    for name in ("psf", "noise", "mask"):
        text = text.replace(f' = "{name}.fits', f' = "{RUN}/{name}.fits')

    def allowed(changed):
        (folder / "job.toml").write_text(changed)
        try:
            slit_hpc.load_job(folder / "job.toml")
        except slit_hpc.InputError as error:
            return str(error).rpartition("allowed: ")[2].rstrip(")").split(", ")
        raise AssertionError(f"accepted: {changed}")

    def within(table, line="zzz = 1"):
        return allowed(text.replace(f"[{table}]\n", f"[{table}]\n{line}\n"))

    keys = {
        "top": allowed(f"zzz = 1\n{text}"),
        **{table: within(table) for table in ("data", "source", "sampler")},
        **{f"data.{t}": within("data", f"{t} = {{ zzz = 1 }}") for t in ("cutout", "region")},
        **{
            f"source.{key} =": within("source", f'{key} = "zzz"')
            for key in ("solver", "interpolation")
        },
        "parameter": within("source", "offset_x = { zzz = 1 }"),
        "redshifts": allowed(f"{text}\n[redshifts]\nzzz = 1"),
    }
    for group in ("mass", "lens_light", "source_light", "point_source"):
        for profile in allowed(f'{text}\n[[{group}]]\nprofile = "zzz"'):
            keys[f"{group} {profile}"] = allowed(
                f'{text}\n[[{group}]]\nprofile = "{profile}"\nz = 1'
            )
    return keys


if __name__ == "__main__":
    import tempfile

    with tempfile.TemporaryDirectory() as scratch:
        sections = {
            "functions": functions(),
            "objects": {name: shown_in_manual(members(thing)) for name, thing in objects().items()},
            "flags": {command: flags(command) for command in COMMANDS},
            "job_keys": job_keys(Path(scratch)),
        }
    tables = (
        f'"{title}": {{\n'
        + ",\n".join(f'  "{k}": {json.dumps(v)}' for k, v in rows.items())
        + "\n}"
        for title, rows in sections.items()
    )
    print("{" + ",\n".join(tables) + "}")
