"""`check`: listen for a few seconds or read a capture, then give a verdict on each thing."""

import asyncio
import contextlib
import textwrap
from pathlib import Path

import yaml

from planefix.checks import autopilot, verdicts
from planefix.checks.evidence import Evidence
from planefix.commands.terminal import progress
from planefix.daemon.config.loading import load_config
from planefix.daemon.config.model import Config
from planefix.daemon.files.replay import captured_config, input_events
from planefix.daemon.live.base_links import BaseWithBackup
from planefix.daemon.live.ros_link import with_tf_mounting
from planefix.daemon.live.sources import Sources
from planefix.daemon.live.warmup import warm_up_outputs
from planefix.daemon.pipeline.frontend import Frontend
from planefix.daemon.pipeline.publisher import Publisher
from planefix.drivers.common.errors import InputError, printable
from planefix.drivers.common.faults import Problem
from planefix.drivers.containers.capture.reader import open_capture
from planefix.drivers.messages import words
from planefix.drivers.outputs.geoid import Geoid
from planefix.drivers.transports.ntrip import NtripClient

_CAPTURE_S = 60.0  # of a capture, from its first sensor data
_TABLE_S = 8.0  # for the caster's source table
_WRONG_MOUNT = Problem.CASTER_NO_MOUNT, Problem.CASTER_SOURCE_TABLE, Problem.CASTER_WEB_PAGE


async def _listen(evidence: Evidence, seconds: float) -> None:
    asyncio.get_running_loop().set_exception_handler(lambda *_: None)  # the links report their own
    sources = Sources(evidence.config, evidence.frontend, evidence.add)
    tasks = [asyncio.create_task(task) for task in sources.tasks()]
    with progress("listening") as tell:
        if sources.ros:
            await sources.ros.started()
        for step in range(1, 21):
            await asyncio.sleep(seconds / 20)
            sources.position_ecef = evidence.position_ecef()
            tell(step / 20)
    evidence.link_problems = {fault.sensor: words(fault) for fault in sources.problems()}
    evidence.ros_problems = list(sources.ros.problems()) if sources.ros else []
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
    link = sources.links.get("base")
    caster = link.first.link if isinstance(link, BaseWithBackup) else link
    if isinstance(caster, NtripClient):
        evidence.mounts = caster.mounts
        if not caster.mounts and caster.problem and caster.problem.kind in _WRONG_MOUNT:
            with contextlib.suppress(TimeoutError):
                evidence.mounts = await asyncio.wait_for(caster.fetch_mounts(), _TABLE_S)


def _refuse_as_run_would(config: Config) -> None:
    """By making what it makes, which opens no port."""
    if config.geoid_file:
        Geoid(config.geoid_file)
    Publisher(config, [(output, lambda _: None) for output in config.outputs])
    Sources(config, Frontend(config), lambda _: None, publishes=True)


def run(config_path: Path | None, capture_path: Path | None, seconds: float, offline: bool) -> int:
    capture = open_capture(capture_path) if capture_path else None
    if not (config_path or capture):
        raise InputError("give --config FILE, or a capture")
    config = captured_config(capture) if capture and not config_path else load_config(config_path)
    if config_path:
        _refuse_as_run_would(config)
    elif not (offline or (config.gnss.antex_file and config.gnss.antex_file.exists())):
        config = config.without_antennas()
    if offline:
        print(yaml.safe_dump(config.public(), sort_keys=False, default_flow_style=None), end="")
        for verdict in autopilot.verdicts(config):
            print(printable(f"# {verdict.subject}: {verdict.finding}: {verdict.remedy}", 2000))
        return 0
    evidence = Evidence(config if capture else asyncio.run(with_tf_mounting(config)))
    if capture:
        for event in input_events(capture):
            evidence.add(event)
            if evidence.seconds > _CAPTURE_S:
                break
    else:
        warm_up_outputs()
        asyncio.run(_listen(evidence, seconds))
    found = list(verdicts(evidence))
    for verdict in found:
        print(f"{verdict.level:5s} {verdict.subject:14s} {printable(verdict.finding, 600)}")
        if verdict.level != "ok":
            print(
                textwrap.fill(
                    printable(verdict.remedy, 600),
                    100,
                    initial_indent=" " * 21 + "-> ",
                    subsequent_indent=" " * 24,
                )
            )
    return int(any(verdict.level == "FAIL" for verdict in found))
