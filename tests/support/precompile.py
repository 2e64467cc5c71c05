"""Fills the kernel cache, so that parallel test workers do not each compile the same kernels."""

from planefix.commands.compile import run
from tests.support.drives import street_drive

run()
next(street_drive().lidar())
