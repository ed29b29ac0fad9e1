"""released.json lists the calls and the commands of commit 61f3fd0, with their defaults. It only ever grows."""

import inspect
import json
import re
from importlib.metadata import entry_points
from pathlib import Path
from pkgutil import resolve_name

import pytest
import typer.main

from gpu_bddc.results.reader import Results
from tests.helpers import ROOT

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())


def documented_names():
    """`module:name` for every name in the tables of docs/python.md."""
    names = []
    for first, second in re.findall(r"(?m)^\| (`.+?) \| (.+) \|$", (ROOT / "docs/python.md").read_text()):
        if first.startswith("`gpu_bddc."):
            names += [f"{first.strip('`')}:{name}" for name in re.findall(r"`(\w+)`", second)]
        elif first.startswith("`simulation."):
            names += [f"gpu_bddc:Simulation.{name}" for name in re.findall(r"`simulation\.(\w+)", first)]
        elif first.startswith("`results."):
            names += [f"{Results.__module__}:Results.{name}" for name in re.findall(r"`results\.(\w+)", first)]
        else:
            names += [f"gpu_bddc:{name}" for name in re.findall(r"`(\w+)", first)]
    return names


def test_every_name_in_the_manual_imports():
    names = documented_names()
    assert len(names) >= 60
    for name in [*names, "gpu_bddc:Case"]:
        assert resolve_name(name) is not None


def test_results_keep_what_was_released():
    names = "summary case probes ecg iterations maps beats maps_after crossings times field points triangles"
    assert [name for name in names.split() if not hasattr(Results, name)] == []


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_a_released_call_keeps_its_arguments_their_order_and_their_defaults(name):
    parameters = inspect.signature(resolve_name(name)).parameters.values()
    offered = [str(p.replace(annotation=p.empty)) for p in parameters if p.name != "self"]
    for place, released in enumerate(RELEASED["calls"][name]):
        if released.startswith("*"):
            assert released in offered
        else:
            assert offered[place] == released or offered[place].partition("=")[0] == released


@pytest.mark.parametrize("words", RELEASED["commands"])
def test_a_released_command_keeps_its_flags_and_their_defaults(words):
    (script,) = entry_points(group="console_scripts", name="gpu-bddc")
    command = typer.main.get_command(resolve_name(script.module).app)
    for word in words.split():
        command = command.commands[word]
    offered = {flag: parameter.default for parameter in command.params for flag in parameter.opts}
    assert RELEASED["commands"][words].items() <= offered.items()
