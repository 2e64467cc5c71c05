"""Writes docs/speed.md: python -m benchmarks.speed [PART...]

Each piece of work is timed beside its peer, after warm-up, on one core.
"""

import contextlib
import itertools
import os
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np

from benchmarks import beside_release, decoders, epoch_speed, live_speed, odometry, plain_particles
from benchmarks.clouds import velodyne_packets
from benchmarks.own_drives import BLOCK
from benchmarks.pages import hardware, markdown, publish, quieten
from benchmarks.parts import Part, run_parts
from benchmarks.reference import Case, drive_case, own_case, refdrive, solve
from benchmarks.timing import Row, least_times, one_core
from planefix.daemon.config.loading import load_model
from planefix.daemon.files.recording import listed
from planefix.drivers.containers.pcap import PcapReader
from planefix.drivers.lidars.stream import LidarStream
from planefix.fusion.aiding.lidar.check import LidarCheck
from planefix.fusion.aiding.lidar.update import LidarUpdate
from planefix.fusion.aiding.satellites.ambiguity import particles
from planefix.fusion.aiding.satellites.ambiguity.resolver import AmbiguityResolver
from planefix.fusion.aiding.satellites.update import GnssUpdate
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.measurements import Scan
from planefix.fusion.sensors.lidar import features
from planefix.fusion.sensors.lidar.image import range_image
from planefix.simulator.drive import Drive
from planefix.simulator.scenario import Scenario


def _row(work: str, ours_s: float, peer: str, peer_s: float) -> Row:
    return [
        work,
        f"{1e3 * ours_s:.3g} ms",
        f"{peer}: {1e3 * peer_s:.3g} ms",
        f"{peer_s / ours_s:.1f} times as fast",
    ]


def _packets(case: Case, first: int, count: int) -> list[bytes]:
    with listed(case.inputs.lidar)[0].open("rb") as file:
        return [
            payload
            for _, _, payload in itertools.islice(PcapReader(file, "lidar"), first, first + count)
        ]


def _scans(packets: list[bytes]) -> Iterator[Scan]:
    turns = itertools.chain.from_iterable(map(LidarStream().feed, packets))
    return (turn for turn in turns if isinstance(turn, Scan))


def decoding(case: Case) -> Row:
    import velodyne_decoder

    ours, real = _packets(case, 60_000, 7500), velodyne_packets("velodyne_vlp16.pcap", 0x22)
    theirs = [(real[0][0] + k * 1.327e-3, real[k % 75][1]) for k in range(len(ours))]

    def decode_ours() -> None:
        for scan in _scans(ours):
            range_image(scan)

    def decode_theirs() -> None:
        decoder = velodyne_decoder.StreamDecoder(velodyne_decoder.Config())
        for packet in theirs:
            decoder.decode(*packet)

    ours_s, theirs_s = least_times(decode_ours, decode_theirs)
    return _row("75 packets to points", ours_s / 100, "velodyne-decoder", theirs_s / 100)


@contextlib.contextmanager
def stopwatch(
    stages: dict[str, tuple[Any, str]],
) -> Iterator[tuple[dict[str, float], Counter[str]]]:
    """Seconds in each function, less those in the others that it calls, and the calls made."""
    seconds, calls, inner = dict.fromkeys(stages, 0.0), Counter[str](), [0.0]

    def timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*arguments: Any) -> Any:
            inner.append(0.0)
            start = time.perf_counter()
            result = function(*arguments)
            elapsed = time.perf_counter() - start
            seconds[name] += elapsed - inner.pop()
            calls[name] += 1
            inner[-1] += elapsed
            return result

        return wrapper

    with contextlib.ExitStack() as stack:
        for name, (owner, attribute) in stages.items():
            stack.enter_context(
                mock.patch.object(owner, attribute, timed(name, getattr(owner, attribute)))
            )
        yield seconds, calls


def whole_drive(case: Case) -> Row:
    solutions = solve(case)
    length_s = (solutions[-1].time_ns - solutions[0].time_ns) / SECOND
    outputs = ["--pos", os.devnull, "--nmea", os.devnull, "--pose", os.devnull]
    folder, inputs = (
        listed(case.inputs.rover)[0].parent,
        "--config planefix.yaml --rover rover.gps --base base.rtcm3 --lidar lidar.pcap",
    )
    command = [sys.executable, "-m", "planefix", "solve", *inputs.split()]
    (command_s,) = least_times(
        lambda: subprocess.run(command + outputs, cwd=folder, check=True, capture_output=True),
        repeats=1,
    )
    return [
        "`solve` of the drive round a block to .pos, NMEA and poses, with start-up",
        f"{command_s:.1f} s",
        f"the drive: {length_s:.0f} s",
        f"{length_s / command_s:.0f} times real time",
    ]


def time_stages(case: Case) -> None:
    solutions = solve(case)
    length_s = (solutions[-1].time_ns - solutions[0].time_ns) / SECOND
    stages = {
        "Reading files, framing and synchronizing": (sys.modules[__name__], "solve"),
        "Packets to points": (features, "range_image"),
        "De-skewing and plane extraction": (features.FeatureExtractor, "extract"),
        "Association, plane update and map": (LidarUpdate, "update"),
        "Checking the LiDAR": (LidarCheck, "review"),
        "Inertial propagation": (Navigator, "advance"),
        "Orbits; Doppler, pseudorange and phase updates": (GnssUpdate, "update"),
        "Integer search and validation": (AmbiguityResolver, "resolve"),
        "Particle filter": (particles.ParticleFilter, "update"),
    }
    with stopwatch(stages) as (seconds, calls):
        solve(case)
    rows = [
        [name, f"{1e3 * spent / length_s:.2f}", f"{calls[name] / length_s:.1f}"]
        for name, spent in seconds.items()
    ]
    rows[0][2] = ""
    rows.append(["All", f"{1e3 * sum(seconds.values()) / length_s:.2f}", ""])
    publish(
        "speed.md",
        "stages",
        markdown(["Stage", "ms for each second of driving", "Calls a second"], rows),
    )


def particle_update() -> Row:
    """Proposal, likelihood of 30 phases, and resampling."""
    random, f = np.random.default_rng(0), np.float32
    cloud, noise = random.normal(0, 0.05, (2, 3, 5000)).astype(f)
    terms, starts = (
        np.c_[random.normal(0, 3, (30, 3)), random.random(30), np.ones(30)].astype(f),
        np.array([0, 8, 16, 23, 30]),
    )
    carry, spread, form = np.eye(3, 4, dtype=f), np.eye(3, dtype=f) / 10, np.eye(3, 4, dtype=f)

    def update(move: Any, likelihood: Any, resample: Any) -> None:
        for _ in range(100):
            offsets = cloud.copy()
            log_weights = move(offsets, noise, carry, spread, form) + likelihood(
                offsets, terms, starts
            )
            resample(offsets, particles._normalised(log_weights)[0], 0.5)

    ours_s, plain_s = least_times(
        lambda: update(particles._move, particles.msr_log_likelihood, particles._resample),
        lambda: update(
            plain_particles.move, plain_particles.log_likelihood, plain_particles.resample
        ),
    )
    return _row("Particle update, 5,000 by 30 phases", ours_s / 100, "numpy", plain_s / 100)


def _publish(name: str, rows: list[Row]) -> None:
    table = markdown(["Work", "planefix", "Peer", "Ratio"], rows)
    publish("speed.md", name, f"On {hardware()}.\n\n{table}")


@one_core()
def own() -> None:
    with own_case(Drive(load_model(BLOCK, Scenario))) as case:
        rows = [particle_update(), whole_drive(case)]
        time_stages(case)
    dense = f"{100 * odometry.dense_share(every_scan=True):.0f} % of a core"
    _publish("own", [*rows, ["128 beams at 10 Hz, if every scan is needed", dense, "", ""]])


@one_core()
def peers() -> None:
    case = drive_case(refdrive("--scene park --noise simple --seed 1"))
    _publish("peers", [decoding(case)])
    head = ["", "Largest error", "At the end", "A scan"]
    publish("speed.md", "odometry", markdown(head, odometry.real_street()))


def release() -> None:
    table = markdown(beside_release.HEAD, beside_release.rows())
    publish("speed.md", "release", f"On {hardware()}.\n\n{table}")


@one_core()
def epochs() -> None:
    publish("speed.md", "epochs", markdown(epoch_speed.HEAD, epoch_speed.rows()))


def live() -> None:
    publish("speed.md", "live", markdown(["Live", "Measured"], live_speed.rows()))


def ros2() -> None:
    from benchmarks import ros_speed  # its library has no wheel for every machine

    publish("speed.md", "ros2", markdown(["At 50 Hz", "Measured"], ros_speed.rows()))


PARTS = [
    Part("own", "whole drives and their stages, on planefix's simulator", own),
    Part("release", "whole runs beside the last release", release, ("data", "tools"), ("git",)),
    Part("epochs", "mode r beside RTKLIB", epochs, ("data", "tools"), ("rnx2rtkp", "convbin")),
    Part("peers", "real data beside velodyne-decoder and kiss-icp", peers, ("data", "tools")),
    Part("decoders", "each decoder on a real sample", one_core()(decoders.measure), ("data",)),
    Part("live", "the daemon against simulated sensors", live),
    Part("ros2", "the cost of the ROS 2 output", ros2),
]


if __name__ == "__main__":
    quieten()
    run_parts(PARTS, sys.argv[1:])
