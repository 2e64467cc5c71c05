"""A CAN bus, through python-can. Nothing is ever sent on it."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Collection
from typing import Any

from planefix.drivers.common.errors import InputError, install_line, printable
from planefix.drivers.common.faults import Problem
from planefix.drivers.wheels.can import pack_frame
from planefix.drivers.wheels.dbc import EXTENDED
from planefix.fusion.faults import Fault, Sensor

MAX_FRAMES_A_POLL = 200  # so that a flood cannot stall the other sensors
_POLL_S = 0.01  # bounds the error of an arrival time
# A CANable has no `L` command. An adapter that `L` has opened refuses both of these.
_CANABLE_SILENT_OPEN = b"M1\rO\r"
_RETRY_S = 1.0  # between attempts to open the bus


class CanListener:
    def __init__(
        self,
        settings: dict[str, Any],
        identifiers: Collection[int],
        deliver: Callable[[bytes], object],
    ) -> None:
        """`settings` are those of python-can's Bus."""
        try:
            import can
        except ImportError:
            raise InputError(
                f"wheel speed from CAN needs python-can: {install_line('can')}"
            ) from None
        logging.getLogger("can").setLevel(logging.CRITICAL)  # its faults are raised, and told once
        if settings["interface"] not in can.VALID_INTERFACES:
            raise InputError(
                f"wheels.interface must be one of {', '.join(sorted(can.VALID_INTERFACES))}"
            )
        filters = [
            {"can_id": i & ~EXTENDED, "can_mask": 0x1FFFFFFF, "extended": bool(i & EXTENDED)}
            for i in identifiers
        ]
        # Adapters that can withhold even their acknowledgements take one of these two.
        state = can.BusState.PASSIVE if settings.get("listen_only", True) else can.BusState.ACTIVE
        quiet = {
            "listen_only": state == can.BusState.PASSIVE,
            "state": state,
            "ignore_config": True,
        }
        self._can: Any = can
        self._settings, self._identifiers = settings | quiet, identifiers
        if settings["interface"] == "socketcan":  # the kernel then drops the other frames
            self._settings |= {"can_filters": filters, "fd": True}
        self._address, self._deliver = printable(settings["channel"]), deliver
        self.problem: Fault | None = None

    async def run(self) -> None:
        while True:
            bus = None
            try:
                bus = await asyncio.to_thread(self._can.Bus, **self._settings)  # some take seconds
                if self._settings["interface"] == "slcan" and self._settings["listen_only"]:
                    bus.serialPortOrig.write(_CANABLE_SILENT_OPEN)
                self.problem = None
                while True:
                    await asyncio.sleep(_POLL_S)
                    self._poll(bus)
            except Exception as error:  # each adapter's library raises its own
                cause = printable(str(error)) or type(error).__name__
                self.problem = Fault.of(
                    Sensor.WHEELS, Problem.CANNOT_OPEN, address=self._address, cause=cause
                )
            finally:
                if bus is not None:
                    with contextlib.suppress(Exception):
                        bus.shutdown()
            await asyncio.sleep(_RETRY_S)

    def _poll(self, bus: Any) -> None:
        frames = []
        for _ in range(MAX_FRAMES_A_POLL):
            if (message := bus.recv(0)) is None:
                break
            identifier = message.arbitration_id | EXTENDED * message.is_extended_id
            if identifier in self._identifiers and not (
                message.is_error_frame or message.is_remote_frame
            ):
                frames.append(pack_frame(identifier, bytes(message.data)))
        if frames:
            self._deliver(b"".join(frames))
