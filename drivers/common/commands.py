"""A receiver's set-up commands, and its answers to them."""

from collections.abc import Generator
from typing import NamedTuple


class Command(NamedTuple):
    data: bytes  # empty only waits
    subject: str = ""  # what it asks for, in a message
    key: bytes = b""  # of its answer, if answers name their command
    essential: bool = False  # without its answer, the set-up cannot go on


class Answer(NamedTuple):
    accepted: bool
    key: bytes = b""


# It is sent each command's answer, or None if there was none, and then yields the next command.
Script = Generator[Command, Answer | None, None]
