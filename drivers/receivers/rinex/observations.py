"""Observation files."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from planefix.drivers.common.errors import InputError, printable
from planefix.drivers.containers.files import whole_records
from planefix.drivers.receivers.rinex.header import VERSION_LABEL, Rinex, parse_time
from planefix.drivers.receivers.rinex.version2 import as_version3, observation_types
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import ecef_from_enu
from planefix.fusion.common.gpstime import BDS_LAG, LeapSeconds
from planefix.fusion.common.jit import kernel, shared
from planefix.fusion.common.signals import (
    GLONASS,
    HALF_CYCLE,
    NO_CHANNEL,
    NOMINAL_WAVELENGTH_M,
    PRN_LIMIT,
    SIGNAL,
    SLIP,
    SYSTEMS,
    band_index,
    satellite_number,
    signal_key,
)
from planefix.fusion.measurements import Epoch, Equipment, Station

_MAX_CODES = 16  # tracking codes of one system that are read
_SYSTEM_OF_BYTE = np.array([SYSTEMS.find(chr(byte)) for byte in range(256)])
_EPOCH_LINE = re.compile(rb"^>(.*)\n", re.MULTILINE)
_PHASE_BIAS = re.compile(r"(C[12][CP]) +(-?\d+\.\d+)")
_SPACE, _NEWLINE, _ZERO, _POINT, _MINUS = b" \n0.-"


@shared
def _number(text: Array, start: int, line_end: int) -> float:
    """An F14.3 field. Blank, zero, cut or garbled is NaN."""
    if start + 14 > line_end:
        return np.nan
    digits, scale, sign, after_point = 0, 1.0, 1.0, False
    for i in range(start, start + 14):
        byte = text[i]
        if _ZERO <= byte <= _ZERO + 9:
            digits = digits * 10 + (byte - _ZERO)
            scale *= 10.0 if after_point else 1.0
        elif byte == _POINT:
            after_point = True
        elif byte == _MINUS:
            sign = -1.0
        elif byte != _SPACE:
            return np.nan
    return sign * digits / scale if digits and after_point else np.nan


@kernel
def _parse(text: Array, start: int, end: int, tables: tuple[Array, Array], out: Array) -> int:
    """The layout by system and code: band, letter, and the columns of code, phase, Doppler, C/N0."""
    count, (layout, divisors) = 0, tables
    while start + 3 < end:
        line_end = start
        while line_end < end and text[line_end] != _NEWLINE:
            line_end += 1
        system = _SYSTEM_OF_BYTE[text[start]]
        prn = (
            text[start + 2]
            - _ZERO
            + (0 if text[start + 1] == _SPACE else 10 * (text[start + 1] - _ZERO))
        )
        for k in range(_MAX_CODES if system >= 0 and 0 < prn < PRN_LIMIT else 0):
            code, by = layout[system, k], divisors[system, k]
            if code[0] < 0 or count == len(out):
                break
            row = out[count]
            row["code_m"] = _number(text, start + code[2], line_end) / by[0]
            if np.isnan(row["code_m"]):
                continue
            row["key"] = signal_key(satellite_number(system, prn), code[0])
            row["attribute"], row["wavelength_m"] = code[1], NOMINAL_WAVELENGTH_M[row["key"]]
            row["phase_cycles"] = _number(text, start + code[3], line_end) / by[1]
            row["doppler_hz"] = _number(text, start + code[4], line_end) / by[2]
            row["cn0_dbhz"], row["lock_s"] = (
                _number(text, start + code[5], line_end) / by[3],
                np.nan,
            )
            at = start + code[3] + 14
            row["flags"] = text[at] & (SLIP | HALF_CYCLE) if at < line_end else 0
            row["flags"] |= NO_CHANNEL if system == GLONASS else 0
            count += 1
        start = line_end + 1
    return count


def warm_up() -> None:
    tables = np.full((1, 1, 1), -1), np.ones((1, 1, 1))
    _parse(np.frombuffer(b"", np.uint8), 0, 0, tables, np.empty(0, SIGNAL))


def _listed(rinex: Rinex) -> dict[str, list[str]]:
    types: dict[str, list[str]] = {}
    system = ""
    for line in rinex.header["SYS / # / OBS TYPES"]:
        system = line[0].strip() or system
        types[system] = ([] if line[0].strip() else types.get(system, [])) + line[6:].split()
    return types


def _types(rinex: Rinex) -> dict[str, list[str]]:
    if rinex.version < 3:
        return observation_types(rinex)
    types = _listed(rinex)
    if rinex.version < 3.03:  # these versions called B1I band 1
        types["C"] = [
            name[0] + "2" + name[2:] if name[1:2] == "1" else name for name in types.get("C", [])
        ]
    return types


def _column(names: list[str], wanted: str, loose: bool) -> int:
    size = 2 if loose else 3
    return next((3 + 16 * k for k, n in enumerate(names) if n[:size] == wanted[:size]), 1 << 20)


def _layout(rinex: Rinex) -> Array:
    layout = np.full((len(SYSTEMS), _MAX_CODES, 6), -1)
    for system, names in _types(rinex).items():
        codes = [
            n[1:]
            for n in names
            if len(n) == 3 and n[0] == "C" and band_index(system, n[1]) is not None
        ]
        for k, code in enumerate(codes[:_MAX_CODES]):
            columns = [_column(names, "C" + code, False)]
            # Version 2 has one phase for a band, whichever of GLONASS's two codes came with it.
            loose = rinex.version < 3 and system == "R"
            columns += [_column(names, kind + code, loose) for kind in "LDS"]
            layout[SYSTEMS.index(system), k] = [
                band_index(system, code[0]),
                ord(code[1]) & 127,
                *columns,
            ]
    if layout.max() < 0:
        raise InputError(
            f"{rinex.path}: the header lists no GPS, GLONASS, Galileo, BDS or QZSS code observable"
        )
    return layout


def _divisors(rinex: Rinex, layout: Array) -> Array:
    """For the same four columns, from `SYS / SCALE FACTOR`."""
    divisors, system, factor = np.ones((*layout.shape[:2], 4)), "", 1.0
    for line in rinex.header["SYS / SCALE FACTOR"]:
        if line[0].strip():
            system, text = line[0], line[1:6].strip()
            if text not in ("1", "10", "100", "1000"):
                raise InputError(f"{rinex.path}: a SYS / SCALE FACTOR is not 1, 10, 100 or 1000")
            factor = float(text)
        for k, name in enumerate(_listed(rinex).get(system, []) if system in SYSTEMS else []):
            if name in line[10:].split() or not line[10:].strip():
                at = SYSTEMS.index(system)
                divisors[at][layout[at, :, 2:] == 3 + 16 * k] = factor
    return divisors


def station(rinex: Rinex, identifier: int = 0) -> Station | None:
    """At the header's marker plus its antenna offset."""
    try:
        marker = np.array(rinex.header["APPROX POSITION XYZ"][0].split()[:3], float)
        up, east, north = map(
            float, [*rinex.header["ANTENNA: DELTA H/E/N"], "0 0 0"][0].split()[:3]
        )
    except (IndexError, ValueError):
        return None
    if (
        len(marker) < 3
        or not 6e6 < np.linalg.norm(marker) < 7e6
        or not abs(up + east + north) < 1e4
    ):
        return None
    x, y, z = (marker + ecef_from_enu(marker) @ [east, north, up]).tolist()
    return Station(identifier, (x, y, z), above_marker_enu_m=(east, north, up), rough=True)


def equipment(rinex: Rinex) -> Equipment:
    antenna, receiver = (
        printable("".join(rinex.header[label])[20:40]).strip()
        for label in ("ANT # / TYPE", "REC # / TYPE / VERS")
    )
    stated = dict(_PHASE_BIAS.findall("".join(rinex.header["GLONASS COD/PHS/BIS"])))
    biases = {code[1]: float(metres) for code, metres in stated.items()}
    # Converters write zeros for any receiver, so only one that is named is believed.
    known = receiver and "1" in biases
    return Equipment(
        antenna, receiver, (biases["1"], biases.get("2", biases["1"])) if known else None
    )


class Observations:
    """One pass over a file. `skipped` counts the epochs that are cut or unreadable."""

    def __init__(
        self,
        rinex: Rinex,
        tell: Callable[[float], object] = float,
        mark: Callable[[int], object] = int,
    ) -> None:
        """`mark` is given the time of each external event."""
        self._mark = mark
        self._first, self._tell, self.skipped = rinex, tell, 0
        self._use(rinex)

    def _use(self, rinex: Rinex) -> None:
        self._layout = _layout(rinex)
        self._rinex, self._divisors = rinex, _divisors(rinex, self._layout)
        # A file of one system is in that system's time, unless it names another.
        own = {"C": "BDT", "R": "GLO"}.get(rinex.header[VERSION_LABEL][0][40:41], "GPS")
        self._scale = "".join(rinex.header["TIME OF FIRST OBS"])[48:51].strip() or own
        self._most = int((self._layout[:, :, 0] >= 0).sum(axis=1).max())

    def __iter__(self) -> Iterator[Epoch]:
        return (item for item in self.items() if isinstance(item, Epoch))

    def items(self) -> Iterator[Epoch | Rinex]:
        """The epochs, and the header after each change of it."""
        self._use(rinex := self._first)
        body = rinex.body(self._tell)
        if rinex.version < 3:
            pieces = as_version3(lambda: self._rinex, body)
        else:
            pieces = whole_records(rinex.path, body, lambda data: data.rfind(b"\n>") + 1)
        for piece in pieces:
            yield from self._items(piece)

    def _items(self, body: bytes) -> Iterator[Epoch | Rinex]:
        text = np.frombuffer(body, np.uint8)
        first = _EPOCH_LINE.search(body)
        at = first.start() if first else len(body)
        yield from self._joined_header(body[:at])
        while found := _EPOCH_LINE.match(body, at):
            at = body.find(b"\n>", found.end() - 1) + 1 or len(body)
            line, start, end = found[1], found.end(), at
            try:
                flag, satellites = int(line[30:31]), int(line[31:34])
                time_ns = self._gps_ns(parse_time(line[:28].split())) if flag in (0, 1, 5) else 0
                out = np.empty(satellites * self._most, SIGNAL)
            except (ValueError, IndexError):
                self.skipped += 1
                yield from self._joined_header(body[start:at])
                continue
            if flag == 5:
                self._mark(time_ns)
            if flag > 1:  # an event; these two kinds have header records
                yield from self._amended(body[start:at]) if flag in (3, 4) else ()
                continue
            # If the next epoch line is lost, its satellites must not be taken for this epoch's.
            if (count := body.count(b"\n", start, at)) > satellites:
                lines = [row for row in body[start:at].split(b"\n") if row.strip()]
                end = body.find(lines[satellites], start, at) if len(lines) > satellites else at
            signals = out[: _parse(text, start, end, (self._layout, self._divisors), out)]
            if flag:  # a power failure
                signals["flags"] |= SLIP
            yield Epoch(time_ns, signals)
            headers = list(self._joined_header(body[end:at]))
            self.skipped += (end < at and not headers) or count + 1 < satellites
            yield from headers
        self.skipped += at < len(body)

    def _joined_header(self, text: bytes) -> Iterator[Rinex]:
        """That of a file which was appended to this one."""
        if VERSION_LABEL.encode() in text:
            yield from self._amended(text)

    def _amended(self, text: bytes) -> Iterator[Rinex]:
        self._use(self._rinex.amended(text))
        yield self._rinex

    def _gps_ns(self, time_ns: int) -> int:
        if self._scale == "GLO":
            return LeapSeconds.from_table(time_ns).to_gps(time_ns)
        return time_ns + BDS_LAG * (self._scale == "BDT")
