"""planefix: RTK, LiDAR and inertial positioning.

The public API reads binary poses: `read_poses` from a file, `PoseReader` from a stream.
"""

import importlib
from typing import TYPE_CHECKING

from daemon.version import VERSION as __version__

if TYPE_CHECKING:
    from drivers.errors import InputError
    from drivers.output.pose_reader import PoseReader, PoseRecord, read_poses

__all__ = ["InputError", "PoseReader", "PoseRecord", "__version__", "read_poses"]


def __getattr__(name: str) -> object:
    """Imports on first use, so that the command line starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module 'planefix' has no attribute {name!r}")
    return getattr(importlib.import_module("drivers.output.pose_reader"), name)
