"""The kernels that a run calls, with their argument types, so that they can be compiled with no data.

`make kernels` writes the list. A type in it is a scalar's name, or one of these:

    ["array", scalar or "module:DTYPE", dimensions, layout, writable]
    ["tuple", "module:Class" or null, member, ...]
"""

import importlib
import json
from pathlib import Path
from typing import Any

import numba
from numba.core import types
from numba.core.types.containers import BaseTuple

LIST = Path(__file__).with_name("kernels.json")

Entry = list[Any]  # "module:kernel", and then the type of each argument


def listed(group: str) -> list[Entry]:
    return list(json.loads(LIST.read_text())[group])


def _named(name: str) -> Any:
    module, _, attribute = name.partition(":")
    return getattr(importlib.import_module(f"planefix.{module}"), attribute)


def numba_type(described: str | list[Any]) -> Any:
    if isinstance(described, str):
        return (
            numba.from_dtype(_named(described)) if ":" in described else getattr(types, described)
        )
    kind, name, *rest = described
    if kind == "tuple":
        return BaseTuple.from_types([*map(numba_type, rest)], name and _named(name))
    dimensions, layout, writable = rest
    return types.Array(numba_type(name), dimensions, layout, readonly=not writable)


def compile_listed(entry: Entry) -> None:
    name, *arguments = entry
    _named(name).compile(tuple(map(numba_type, arguments)))
