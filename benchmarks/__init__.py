"""Measurements that write the figures in the README and docs/."""

from planefix.cli import limit_threads

limit_threads()
