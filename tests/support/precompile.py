"""Fills the kernel cache, so that parallel test workers do not each compile the same kernels."""

from planefix.daemon.live.warmup import warm_up_fusion, warm_up_outputs
from tests.support.drives import street_drive

warm_up_fusion()
warm_up_outputs()
next(street_drive().lidar())
