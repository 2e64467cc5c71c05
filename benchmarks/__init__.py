"""Measurements that write the figures in docs/. They need the reference material."""

from planefix.cli import limit_threads

limit_threads()
