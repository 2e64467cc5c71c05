"""planefix: RTK, LiDAR and inertial positioning.

`solve` and `replay` do what the commands do, and return a `Track`. `read_poses` reads binary poses
from a file, and `PoseReader` from a stream. A bad input raises `InputError`.
"""

import importlib
from typing import TYPE_CHECKING

from planefix.daemon.version import VERSION as __version__

if TYPE_CHECKING:
    from planefix.api import replay, solve
    from planefix.drivers.common.errors import InputError
    from planefix.drivers.outputs.pose_reader import PoseReader, PoseRecord, read_poses
    from planefix.track import Track

__all__ = [
    "InputError",
    "PoseReader",
    "PoseRecord",
    "Track",
    "__version__",
    "read_poses",
    "replay",
    "solve",
]


def __getattr__(name: str) -> object:
    """Imports on first use, so that the command line starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'planefix' has no attribute {name!r}")
    solving = name in ("Track", "replay", "solve")
    module = "planefix.api" if solving else "planefix.drivers.outputs.pose_reader"
    return getattr(importlib.import_module(module), name)
