"""What programs rely on, as sets of lines. A later release may add lines, but never lose one."""

import argparse
import dataclasses
import inspect
import json

import numpy as np

import bids_msseg
from bids_msseg.cli import parser, tools

# Their keys name inputs, sessions or stages, and are no part of the format.
_OPEN_ENDED = ("StageSeconds", "FittedTogether", "Scanner", "Levels", "Checksums")


def command_lines():
    return {*_arguments("bids-msseg", parser.build_parser()), *_arguments("bids-msseg-tools", tools.build_parser())}


def _arguments(command, own):
    for place, action in enumerate(action for action in own._actions if not action.option_strings):
        if isinstance(action, argparse._SubParsersAction):
            for name, tool in action.choices.items():
                yield from _arguments(f"{command} {name}", tool)
        else:
            yield from _forms(f"{command} <argument {place}>", action)
    for action in own._actions:
        for flag in action.option_strings:
            yield from _forms(f"{command} {flag}", action)


def _forms(name, action):
    counts = {None: [1], "?": [0, 1], "+": [1, "many"], "*": [0, 1, "many"]}.get(action.nargs, [action.nargs])
    yield from (f"{name} takes {count}" for count in counts)
    yield from (f"{name} {choice}" for choice in action.choices or ())
    if not action.required:
        yield f"{name} is optional"


def python_lines():
    lines = set(bids_msseg.__all__) | {f"InputError is a {base.__name__}" for base in bids_msseg.InputError.__mro__}
    quality = {field.name: field.type for field in dataclasses.fields(bids_msseg.Segmentation)}["quality"]
    for kind in (bids_msseg.Settings, bids_msseg.Segmentation, quality):
        names = {*vars(kind), *(field.name for field in dataclasses.fields(kind))}
        lines |= {f"{kind.__name__}.{name}" for name in names if not name.startswith("_")}
    for function in (bids_msseg.segment, bids_msseg.Settings, bids_msseg.Segmentation):
        parameters = inspect.signature(function).parameters.values()
        required = sorted(each.name for each in parameters if each.default is each.empty)
        lines.add(f"{function.__name__} requires only {', '.join(required) or 'nothing'}")
        for place, each in enumerate(parameters):
            lines.add(f"{function.__name__}({each.name}={'' if each.default is each.empty else repr(each.default)})")
            if each.kind is each.POSITIONAL_OR_KEYWORD:
                lines.add(f"{function.__name__} takes {each.name} in place {place}")
    return lines


def output_lines(folder):
    """Every file of a derivatives folder, with its columns, keys or arrays."""
    lines = set()
    for path in folder.rglob("*"):
        name = path.relative_to(folder).as_posix()
        if path.is_file() and not name.startswith(("logs/", ".work/")):
            lines |= {name, *(f"{name}: {part}" for part in _parts(path))}
    return lines


def _parts(path):
    if path.suffix == ".tsv":
        return path.read_text().splitlines()[0].split("\t")
    if path.suffix == ".npz":
        with np.load(path) as arrays:
            return arrays.files
    return _keys(json.loads(path.read_text())) if path.suffix == ".json" else ()


def _keys(content):
    for key, value in content.items():
        yield key
        if isinstance(value, dict) and key not in _OPEN_ENDED:
            yield from (f"{key}.{inner}" for inner in _keys(value))
