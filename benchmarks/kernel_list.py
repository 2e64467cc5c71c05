"""Lists the kernels that the warm-ups call, for the helpers of a first start."""

import json
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from numba.core import types
from numba.core.types.containers import BaseNamedTuple, BaseTuple

from planefix.daemon.compiling.signatures import LIST, Entry, numba_type
from planefix.daemon.live.warmup import warm_up_fusion, warm_up_outputs
from planefix.drivers.containers import pcap
from planefix.drivers.receivers.rinex import observations


def _globals() -> Iterator[tuple[str, Any]]:
    """A module that defines a name comes before those that import it."""
    for module in [name for name in sys.modules if name.startswith("planefix.")]:
        for name, value in vars(sys.modules[module]).items():
            yield f"{module.removeprefix('planefix.')}:{name}", value


def _name(value: Any) -> str:
    return f"{value.__module__.removeprefix('planefix.')}:{value.__name__}"


def _described(kind: Any) -> str | list[Any]:
    if isinstance(kind, types.Array):
        return ["array", _described(kind.dtype), kind.ndim, kind.layout, kind.mutable]
    if isinstance(kind, BaseTuple):
        named = isinstance(kind, BaseNamedTuple)
        return ["tuple", _name(kind.instance_class) if named else None, *map(_described, kind)]
    if isinstance(kind, types.Record):
        dtypes = ((name, value) for name, value in _globals() if isinstance(value, np.dtype))
        return next(name for name, dtype in dtypes if dtype == kind.dtype)
    return "boolean" if kind == types.boolean else str(kind)


def _loaded() -> set[str]:
    """With a full cache, a kernel that only other kernels call is not loaded."""
    found = set()
    for _, kernel in _globals():
        for signature in kernel.signatures if numba.extending.is_jitted(kernel) else ():
            entry: Entry = [_name(kernel), *map(_described, signature)]
            assert tuple(map(numba_type, entry[1:])) == signature, entry
            found.add(json.dumps(entry))
    return found


def _lines(entries: set[str]) -> str:
    """The drivers' come last, since a run needs few of them."""
    return ",\n".join(sorted(entries, key=lambda entry: (entry.startswith('["drivers'), entry)))


def text() -> str:
    """Call in a process that has loaded no kernel."""
    subprocess.run([sys.executable, "-m", "planefix", "compile"], check=True)
    warm_up_outputs()
    warm_up_fusion(scans=False, clouds=False)
    observations.warm_up()
    navigation = _loaded()
    warm_up_fusion(scans=True, clouds=False)
    pcap.warm_up()
    groups = {"navigation": navigation, "lidar": _loaded() - navigation}
    lists = (f'"{name}": [\n{_lines(entries)}\n]' for name, entries in groups.items())
    return "{" + ",\n".join(lists) + "}\n"


if __name__ == "__main__":
    LIST.write_text(text())
