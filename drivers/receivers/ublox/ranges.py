"""RXM-RAWX."""

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.signals import (
    BDS,
    EXACT_LOCK,
    HALF_ADDED,
    HALF_CYCLE,
    KEY_COUNT,
    LOCK_CEILING_S,
    SLIP,
    blank_signals,
    signal_table,
    tune,
)

RECORD = np.dtype(
    {
        "names": "code phase doppler system prn signal channel lock cn0 spread status".split(),
        "formats": ["<f8", "<f8", "<f4", "u1", "u1", "u1", "u1", "<u2", "u1", "u1", "u1"],
        "offsets": [0, 8, 16, 20, 21, 22, 23, 24, 26, 28, 30],
        "itemsize": 32,
    }
)
_BDS_CODES = {0: "2I", 1: "2I", 2: "7I", 3: "7I", 4: "6I", 10: "6I"}
# gnssId: our letter, and each sigId as a RINEX code
SIGNAL_TYPES = {
    0: ("G", {0: "1C", 3: "2L", 4: "2S", 6: "5I", 7: "5Q"}),
    2: ("E", {0: "1C", 1: "1B", 3: "5I", 4: "5Q", 5: "7I", 6: "7Q", 8: "6B", 9: "6C"}),
    3: ("C", _BDS_CODES | {5: "1P", 6: "1D", 7: "5P", 8: "5D"}),
    5: ("J", {0: "1C", 1: "1Z", 4: "2S", 5: "2L", 8: "5I", 9: "5Q", 12: "1E"}),
    6: ("R", {0: "1C", 2: "2C"}),
}
CODE_VALID = 1  # a bit of trkStat
PHASE_VALID = 2  # likewise
HALF_RESOLVED = 4  # likewise
_HALF_SUBTRACTED = 8  # likewise
CHANNEL_OFFSET = 7  # added to a GLONASS channel
MOST_LOCK_MS = 64_500  # the lock time stops counting here
_LOST_SPREAD = 15  # of the phase: it has no lock, whatever its other flags say
_SIGNALS = signal_table(SIGNAL_TYPES, (256, 256))


class RangeDecoder:
    def __init__(self) -> None:
        self._slipped = np.zeros(KEY_COUNT, np.bool_)  # since its last valid phase

    def decode(self, payload: bytes) -> Array:
        records = np.frombuffer(payload, RECORD, payload[11], 16)
        status, prn = records["status"], records["prn"].astype(np.int64)
        system, band, letter = _SIGNALS[records["system"], records["signal"]].T
        out, keep = blank_signals(system, prn, band, letter)
        with np.errstate(invalid="ignore"):
            out["code_m"], out["doppler_hz"] = records["code"], records["doppler"]
            # These satellites' data rate leaves the phase half a cycle from the others'.
            out["phase_cycles"] = records["phase"] + 0.5 * (
                (system == BDS) & ((prn < 6) | (prn > 58))
            )
        out["cn0_dbhz"] = records["cn0"]
        out["lock_s"] = np.where(
            records["lock"] < MOST_LOCK_MS, records["lock"] / 1e3, LOCK_CEILING_S
        )
        lost = records["spread"] & 15 == _LOST_SPREAD
        valid = (status & PHASE_VALID != 0) & ~lost & (records["phase"] != 0)
        slipped = self._slipped[out["key"]] | lost | (records["lock"] == 0)
        self._slipped[out["key"]] = slipped & ~valid
        out["phase_cycles"][~valid] = np.nan
        out["flags"] = (
            EXACT_LOCK
            | SLIP * slipped
            | HALF_CYCLE * (status & HALF_RESOLVED == 0)
            | HALF_ADDED * (status & _HALF_SUBTRACTED != 0)
        )
        tune(out, records["channel"].astype(np.int64) - CHANNEL_OFFSET)
        return out.compress(keep & (status & CODE_VALID != 0))
