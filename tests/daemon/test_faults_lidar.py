"""Faults of the LiDAR, each through the real daemon."""

import socket

import pytest

from planefix.drivers.containers.capture.events import Topic
from planefix.drivers.lidars.rs16 import DIFOP_MAGIC
from planefix.simulator import laser
from tests.support.live import live

pytestmark = pytest.mark.slow


def play(run, seconds, change):
    """`change` gives the datagrams to send in place of each one."""

    def each(sent):
        for data in change(sent.second, sent.data) if sent.topic == Topic.LIDAR else [sent.data]:
            run.rig.send(sent._replace(data=data))

    run.play(seconds, each=each)


def modes(run, start_s, end_s):
    return {
        pose.mode
        for pose in run.poses()
        if run.drive.time_ns(start_s) <= pose.time_ns < run.drive.time_ns(end_s)
    }


def test_silent_then_no_difop_then_a_blank_angle_table(tmp_path):
    def change(second, data):
        if second < 3 or (data.startswith(DIFOP_MAGIC) and second < 9):
            return []
        return [
            data[:1165] + bytes(48) + data[1213:]
            if data.startswith(DIFOP_MAGIC) and second < 11
            else data
        ]

    with live(tmp_path, lidar=True) as run:
        play(run, 14, change)
        run.survived("the LiDAR is silent", "no DIFOP packets", "angle table is blank")
        assert "rli-ap" in modes(run, 13, 14)


def test_loss_duplicates_reordering_and_a_flood(tmp_path):
    held = []

    def change(second, data):
        if 4 < second < 6:
            return [data] * (int(second * 750) % 5 > 0)
        if 6 < second < 8:
            held.append(data)
            return [held.pop() for _ in range(len(held))] * 2 if len(held) > 5 else []
        return [data] * (10 if 8 < second < 10.5 else 1)

    with live(tmp_path, lidar=True) as run:
        play(run, 13, change)
        run.survived("packets are being lost", "twice or out of order", "a flood of packets")
        assert "rli-ap" in modes(run, 9, 10) & modes(run, 12, 13)


def test_a_clock_that_is_unlocked_and_then_off_despite_its_lock_bits(tmp_path):
    with live(tmp_path, lidar=True) as run:

        def change(second, data):
            if data.startswith(DIFOP_MAGIC):
                return [data[:357] + b"\0" + data[358:] if second < 3 else data]
            error_s = -2.5e8 if second < 3 else 1.1 if second < 8 else 0
            stamp = laser.stamp(
                run.drive.time_ns(second - laser.PACKET_S) + round(error_s * 1e9), run.drive.leap
            )
            return [data[:20] + stamp + data[30:]]

        play(run, 11, change)
        run.survived("not locked to PPS", "tied by arrival times", "clock is off by +1.1 s")
        assert modes(run, 6, 8) == {"ri"}
        assert "rli-ap" in modes(run, 10, 11)


def test_another_model_and_another_sender(tmp_path):
    with live(tmp_path, lidar=True) as run, socket.socket(type=socket.SOCK_DGRAM) as stranger:
        stranger.bind(("127.0.0.2", 0))

        def change(second, data):
            if 5 < second < 8:
                stranger.sendto(
                    data[:46] + bytes(reversed(data[46:])), ("127.0.0.1", run.rig.msop_port)
                )
            return [b"\x55\xaa\x5a\xa5" + data[4:] if second < 2 else data]

        play(run, 9, change)
        run.survived("a solid-state RoboSense, which is not read", "a second LiDAR at 127.0.0.2")
        assert "rli-ap" in modes(run, 7, 8)
