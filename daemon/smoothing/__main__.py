"""The process of one backward run."""

import sys

from planefix.daemon.smoothing.stretch import serve

if __name__ == "__main__":
    serve(*map(int, sys.argv[1:]))
