"""Ways to cut, corrupt and re-chunk bytes."""

import numpy as np
from hypothesis import strategies as st

SYNCS = [
    b"\xaa\x44\x12\x1c",
    b"\xaa\x44\x13\xff",
    b"\xd3\x03\xff",
    b"\xd3",
    b"\xb5\x62\x02\x15\xff",
    b"$@\0\0\0\0\xf0",
    b"#RANGEA,",
    b"$GNGGA,",
    b"PFXP",
    b"\n",
    b"\n> ",
]
junk = st.lists(st.one_of(st.binary(max_size=40), st.sampled_from(SYNCS)), max_size=4).map(b"".join)
damage = st.tuples(st.floats(0, 1), st.integers(0, 60), junk)
sizes = st.lists(st.integers(1, 700), min_size=1, max_size=8)


def damaged(content, how):
    """The damaged bytes, and the span of the original that was touched."""
    start = int(how[0] * len(content))
    return content[:start] + how[2] + content[start + how[1] :], start, start + how[1]


def pieces(content, lengths):
    at = turn = 0
    while at < len(content):
        yield content[at : at + lengths[turn % len(lengths)]]
        at, turn = at + lengths[turn % len(lengths)], turn + 1


def untouched(frames, start, end):
    ends = np.cumsum([len(frame) for frame in frames])
    return [
        frame
        for frame, stop in zip(frames, ends, strict=True)
        if stop <= start or stop - len(frame) >= end
    ]
