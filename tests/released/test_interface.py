"""A program written against a release keeps working. Anything may be added, and nothing taken.

interface.json is the output of interface.py under the release at commit b197a96.
"""

import json
from pathlib import Path

import pytest

import slit_hpc
from tests.released import interface

RELEASED = json.loads(Path(__file__).with_name("interface.json").read_text())


def assert_same_calls_work(name, old, new):
    ordered = [argument for argument in old if argument[1] == "POSITIONAL_OR_KEYWORD"]
    assert new[: len(ordered)] == ordered, name
    assert all(argument in new for argument in old), name
    assert all(a in old or a[2] != "required" for a in new), name


def test_functions_keep_their_arguments():
    today = interface.functions()
    for name, old in RELEASED["functions"].items():
        assert_same_calls_work(name, old, today[name])


def test_errors_keep_their_kinds():
    assert issubclass(slit_hpc.InputError, ValueError)
    assert issubclass(slit_hpc.SolveError, ArithmeticError)
    assert slit_hpc.__version__.count(".") == 2


def test_objects_keep_their_attributes_and_methods():
    for name, thing in interface.objects().items():
        today = interface.members(thing)
        for member, old in RELEASED["objects"][name].items():
            assert member in today, f"{name}.{member}"
            if old is not None:
                assert_same_calls_work(f"{name}.{member}", old, today[member])


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_commands_keep_their_flags(command):
    old, today = RELEASED["flags"][command], interface.flags(command)
    for flag, (count, default, required, choices) in old.items():
        counts = (count, "?") if count is None and not flag.startswith("-") else (count,)
        assert today[flag][0] in counts and today[flag][1] == default, flag
        assert today[flag][2] <= required, flag
        assert not today[flag][3] or set(choices) <= set(today[flag][3]), flag
    assert not [flag for flag in today if flag not in old and today[flag][2]]


def test_jobs_keep_their_keys(tmp_path):
    today = interface.job_keys(tmp_path)
    for table, keys in RELEASED["job_keys"].items():
        assert set(keys) <= set(today[table]), table
