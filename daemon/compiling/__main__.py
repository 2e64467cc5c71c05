"""A helper process: compiles its share of the listed kernels into the cache."""

import gc
import os
import sys

from planefix.daemon.compiling.signatures import compile_listed, listed

if __name__ == "__main__":
    gc.disable()
    parent, index, count, with_lidar = map(int, sys.argv[1:])
    # The parent needs the LiDAR's kernels last, so the helpers begin with those.
    entries = [*listed("lidar") * with_lidar, *listed("navigation")]
    for entry in entries[index::count]:
        if os.getppid() == parent:  # else it was killed, and could not end this process
            compile_listed(entry)
