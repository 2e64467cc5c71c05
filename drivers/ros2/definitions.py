"""ROS 2's message definitions, from rosbags."""

import functools
from typing import Any


@functools.cache
def typestore() -> Any:
    from rosbags.typesys import Stores, get_typestore  # slow to import, and seldom needed

    return get_typestore(Stores.ROS2_JAZZY)
