"""`run` and `record`."""

import asyncio
import os
import signal
import sys
from pathlib import Path

from planefix.daemon.live.worker_link import Worker
from planefix.drivers.common.errors import InputError


def run(
    config_path: Path, capture_folder: Path | None, fuse: bool, state: Path | None = None
) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # until the service takes it over
    worker = Worker() if fuse else None  # it warms up while this process is still importing
    try:
        from planefix.daemon.config.loading import load_config
        from planefix.daemon.live.ros_link import with_tf_mounting
        from planefix.daemon.live.service import Service
        from planefix.daemon.logs import set_up_logging
        from planefix.drivers.outputs.files import refuse_clashes

        set_up_logging(with_time=True)
        config = load_config(config_path)
        if state:
            kept = config.state.model_copy(update={"folder": state})
            config = config.model_copy(update={"state": kept})
        if not (config.rover or (not fuse and (config.base or config.lidar))):
            raise InputError(f"{config_path}: has no rover section, so there is nothing to read")
        files = [Path(o.to.path) for o in config.outputs if o.to.scheme == "file"]
        for path in files:  # they are appended to, so several may share one
            refuse_clashes([path], [config_path, *config.files()])
        config = asyncio.run(with_tf_mounting(config))
        service = Service(config, capture_folder, worker)
    except BaseException:
        if worker:
            worker.kill()
        raise
    loop = asyncio.new_event_loop()
    while remounted := loop.run_until_complete(service.run()):
        service = Service(remounted, capture_folder, Worker() if fuse else None)
    # All is flushed. A thread stuck in a name lookup or on a dead disk must not delay the exit.
    os._exit(0)
