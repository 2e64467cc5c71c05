"""`compile`: fills the kernel cache."""

from planefix.daemon.compiling.helpers import compiling_on_other_cores
from planefix.daemon.live.warmup import warm_up_fusion, warm_up_outputs
from planefix.daemon.logs import set_up_logging
from planefix.drivers.containers import pcap
from planefix.drivers.receivers.rinex import observations


def run() -> None:
    set_up_logging()
    with compiling_on_other_cores(with_lidar=True):
        for warm_up in (warm_up_outputs, warm_up_fusion, pcap.warm_up, observations.warm_up):
            warm_up()
