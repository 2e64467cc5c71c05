"""Sets a receiver up, one command at a time. Each answer is awaited, since receivers queue few or none.

It does no I/O and reads no clock. Each maker's decoder gives the commands and recognises the answers.
"""

import itertools

from planefix.drivers.common.commands import Answer, Command, Script
from planefix.drivers.common.decoder import ReceiverDecoder
from planefix.drivers.common.faults import Problem
from planefix.drivers.receivers.stream import GnssStream

_ANSWER_S = 1.0  # an answer may queue behind a second's logs
_TRIES = 3  # of each command
_UNANSWERED_S = 0.2  # between the commands to a receiver that has never answered
_PROBE_S = 0.5  # for one maker to show itself, before the next is tried
_SILENT_S = 2.0  # without epochs, beyond their interval, before the set-up is repeated
_AGAIN_S = 20.0  # before a set-up that was not answered in full is repeated
_OLD_IMU_AFTER_S = 20.0  # before the older IMU log is tried; a receiver first waits for its time


def _alone(data: bytes) -> Script:
    yield Command(data, data.decode().strip())


class Dialogue:
    """Call `poll` some times a second, and write what it gives to the receiver."""

    def __init__(self, stream: GnssStream, rate_hz: float, wants_imu: bool) -> None:
        self._stream, self._rate_hz, self._wants_imu = stream, rate_hz, wants_imu
        self.restart()

    def restart(self) -> None:
        """For a port that has just opened. A receiver forgets its logs when it loses power."""
        self._script: Script | None = None
        self._command, self._tries = Command(b""), 0
        self._probes = itertools.cycle(d for d in self._stream.decoders if d.native)
        self._sent_s = self._ended_s = -float("inf")
        self._has_answered = self._asked_old_imu = self._is_set_up = False
        self._unanswered: list[Command] = []

    def poll(self, now_s: float, epoch_s: float, imu_s: float) -> bytes:
        """`epoch_s` and `imu_s` are the times at which each last came."""
        if not (heard := self._stream.heard):
            if now_s - self._sent_s < _PROBE_S or now_s - epoch_s < self._silent_s:
                return b""
            self._sent_s = now_s
            return next(self._probes).probe(self._rate_hz)
        decoder = heard[0]
        if self._script is None:
            self._script, self._tries = self._next_script(decoder, now_s, epoch_s, imu_s), 0
        return self._go_on(decoder, now_s) if self._script else b""

    @property
    def is_idle(self) -> bool:
        """Whether the receiver is set up, and no command awaits its answer."""
        return self._is_set_up and self._script is None

    @property
    def _silent_s(self) -> float:
        return _SILENT_S + 1 / self._rate_hz

    def _next_script(
        self, decoder: ReceiverDecoder, now_s: float, epoch_s: float, imu_s: float
    ) -> Script | None:
        idle_s = now_s - self._ended_s
        silent = min(idle_s, now_s - epoch_s) > self._silent_s
        if not self._is_set_up or silent or (self._unanswered and idle_s > _AGAIN_S):
            self._is_set_up, self._asked_old_imu, self._unanswered = True, False, []
            return decoder.set_up(self._rate_hz)
        if self._asked_old_imu:
            return _alone(data) if (data := decoder.needless_logs()) else None
        if self._wants_imu and min(idle_s, now_s - imu_s) > _OLD_IMU_AFTER_S:
            self._asked_old_imu = True
            return _alone(decoder.old_imu_log) if decoder.old_imu_log else None
        return None

    def _go_on(self, decoder: ReceiverDecoder, now_s: float) -> bytes:
        """Send the present command again, or the next one once this one is settled."""
        assert self._script is not None
        command, answer = self._command, None
        if self._tries:
            answer = self._take_answer(decoder)
            patient = self._has_answered or command.essential
            wait_s = _ANSWER_S if patient else _UNANSWERED_S
            if answer is None and now_s - self._sent_s < (
                wait_s if command.data else self._silent_s
            ):
                if command.data or not decoder.has_new_ranges:
                    return b""
            elif answer is None and command.data and patient:
                if self._tries < _TRIES:
                    return self._send(decoder, command, now_s)
                self._unanswered.append(command)
        try:
            command = self._script.send(answer)
        except StopIteration:
            self._script, self._ended_s = None, now_s
            subjects = ", ".join(dict.fromkeys(own.subject for own in self._unanswered))
            self._stream.faults.set(Problem.COMMAND_UNANSWERED, subjects, subject=subjects)
            return b""
        self._tries = 0
        return self._send(decoder, command, now_s)

    def _take_answer(self, decoder: ReceiverDecoder) -> Answer | None:
        own = (answer for answer in decoder.answers if answer.key == self._command.key)
        answer = next(own, None) if self._command.data else None
        self._has_answered |= answer is not None
        return answer

    def _send(self, decoder: ReceiverDecoder, command: Command, now_s: float) -> bytes:
        decoder.answers.clear()
        decoder.has_new_ranges = False
        self._command, self._tries, self._sent_s = command, self._tries + 1, now_s
        return command.data
