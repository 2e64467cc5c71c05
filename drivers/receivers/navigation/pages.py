"""Gathers each satellite's subframes, words or strings until they make an ephemeris."""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

from planefix.drivers.common.decoder import Context, Item
from planefix.drivers.receivers.broadcast import (
    GLONASS_LEAD_NS,
    PIVOT_NS,
    SEMICIRCLES,
    ionosphere,
    is_healthy,
    kepler,
    leap_seconds,
    sisa_m,
    ura_m,
)
from planefix.drivers.receivers.navigation import layouts
from planefix.fusion.common import gpstime
from planefix.fusion.common.gpstime import BDS_LAG, BDS_WEEK_OFFSET, DAY, SECOND, WEEK, LeapSeconds
from planefix.fusion.common.signals import is_geostationary, satellite_index
from planefix.fusion.measurements import Ephemeris, GlonassEphemeris

LNAV_PREAMBLE = 0x8B  # starts each GPS subframe
BDS_PREAMBLE = 0x712  # starts each BDS subframe
IONOSPHERE_PAGE = 56  # the SV ID of subframe 4, page 18
GALILEO_WEEK_OFFSET = 1024  # the GPS week in which Galileo's week 0 began
_SLACK_S = dict.fromkeys("GJE", 120)  # their parts name their issue, so any frame's will do
_HAMMING_PLACES = [place for place in range(3, 85) if place & place - 1]


def joined(parts: Sequence[int], bits: int) -> int:
    """The low bits of each, the first at the top."""
    return functools.reduce(lambda whole, part: whole << bits | part & (1 << bits) - 1, parts, 0)


def _is_sound_string(string: int) -> bool:
    places = (place for k, place in enumerate(_HAMMING_PLACES) if string >> 8 + k & 1)
    return functools.reduce(operator.xor, places, string & 127) == 0 == string.bit_count() % 2


def _elements(values: dict[str, Any], *others: str) -> dict[str, Any]:
    skipped = {"week", "accuracy", "health", "toe", "toc", *others}
    kept = {k: v * math.pi if k in SEMICIRCLES else v for k, v in values.items()}
    return {k: v for k, v in kept.items() if k not in skipped and not k.startswith("issue")}


def from_lnav(system: str, prn: int, bodies: Sequence[int], sent_ns: int) -> Ephemeris | None:
    """From subframes 1 to 3. None if they were caught during a change of issue."""
    values = layouts.LNAV.read(joined(bodies, 192))
    if not values["issue"] == values["issue2"] == values["issue3"]:
        return None
    healthy = is_healthy(values["health"], system == "J")
    fields = _elements(values) | {"accuracy_m": ura_m(values["accuracy"]), "healthy": healthy}
    toe_ns = gpstime.nearest(values["toe"] * SECOND, sent_ns)
    return kepler(system, prn, toe_ns, values["toc"], fields | {"sent_ns": sent_ns})


class Pages:
    """Set `frame` before each call. It raises ValueError for bits that fail their check."""

    def __init__(self, context: Context) -> None:
        self._context, self._now_ns = context, 0
        self._parts: dict[tuple[str, int], dict[int, tuple[int, int, bytes]]] = {}
        self.frame = b""
        self.origin = b""  # the frames that made the newest ephemeris

    @property
    def _near_ns(self) -> int:
        return max(self._now_ns, self._context.near_ns or 0)

    def _gather(self, of: tuple[str, int], part: tuple[int, int, int], count: int) -> list[int]:
        """A part is its number from 1, a mark that all of one set share (or 0), and its bits."""
        number, mark, data = part
        if not 1 <= number <= count or satellite_index(*of) is None:
            return []
        parts = self._parts.setdefault(of, {})
        parts[number] = mark, data, self.frame
        marks = [other[0] for other in parts.values() if other[0]] or [0]
        if len(parts) < count or max(marks) - min(marks) > _SLACK_S.get(of[0], 0):
            return []
        whole = [parts.pop(k + 1) for k in range(count)]
        self.origin = b"".join(frame for _, _, frame in whole)
        return [data for _, data, _ in whole]

    def _give(self, ephemeris: Ephemeris | None) -> list[Item]:
        self._now_ns = ephemeris.sent_ns if ephemeris else self._now_ns
        return [ephemeris] if ephemeris else []

    def lnav(self, system: str, prn: int, words: Sequence[int]) -> list[Item]:
        """Ten words of 30 bits, with their data in the right polarity."""
        return self.subframe(system, prn, joined([word >> 6 for word in words], 24))

    def subframe(self, system: str, prn: int, data: int) -> list[Item]:
        """The same without its parity."""
        if data >> 232 != LNAV_PREAMBLE:
            raise ValueError("not a subframe")
        second, number = 6 * (data >> 199 & 0x1FFFF), data >> 194 & 7
        if number == 4 and system == "G" and data >> 184 & 63 == IONOSPHERE_PAGE:
            _, *values = layouts.LNAV_IONOSPHERE.read(data).values()
            self.origin, (now, week, day, later) = self.frame, values[8:]
            return [*ionosphere(values[:8]), *leap_seconds(now, later, week, day, self._near_ns)]
        if not (bodies := self._gather((system, prn), (number, second - 6 * number, data), 3)):
            return []
        sent_ns = gpstime.from_week(bodies[0] >> 182 & 1023, second)
        sent_ns = gpstime.nearest(sent_ns, self._near_ns or PIVOT_NS, 1024 * WEEK)
        return self._give(from_lnav(system, prn, bodies, sent_ns))

    def inav(self, prn: int, even: int, odd: int) -> list[Item]:
        """The first 114 bits of the even half of a page, and the first 18 of the odd."""
        if even >> 112 != 0 or odd >> 16 != 2:  # an alert, or halves that do not belong together
            return []
        word = even << 16 | odd & 0xFFFF
        if not (words := self._gather(("E", prn), (word >> 122, self._near_ns // SECOND, word), 5)):
            return []
        values = layouts.INAV.read(joined(words, 122))
        if len({v for k, v in values.items() if k.startswith("issue")}) > 1 or values["prn"] != prn:
            return []
        sent_ns = gpstime.from_week(values["week"] + GALILEO_WEEK_OFFSET, values["second"])
        fields = _elements(values, "prn", "second") | {"accuracy_m": sisa_m(values["accuracy"])}
        fields |= {"healthy": values["health"] == 0, "sent_ns": sent_ns}
        toe_ns = gpstime.nearest(60 * values["toe"] * SECOND, sent_ns)
        return self._give(kepler("E", prn, toe_ns, 60 * values["toc"], fields))

    def bds(self, prn: int, words: Sequence[int]) -> list[Item]:
        """Ten words of 30 bits, each with its parity last."""
        if len(words) != 10 or words[0] >> 19 & 0x7FF != BDS_PREAMBLE:
            raise ValueError("not a subframe")
        data = (words[0] >> 4 & 0x7FF) << 198 | joined([word >> 8 for word in words[1:]], 22)
        number, second = data >> 206, data >> 186 & 0xFFFFF
        if is_geostationary(satellite_index("C", prn) or 0):
            page = (data >> 182 & 15) * (number == 1)
            pages = self._gather(("C", prn), (page, second - 3 * page, data), 10)
            layout, whole = layouts.D2, 0
            for bits, own in zip(layouts.D2_PAGE_BITS, pages, strict=False):
                whole = whole << bits | own >> 182 - bits & (1 << bits) - 1
        else:
            pages = self._gather(("C", prn), (number, second - 6 * number, data), 3)
            layout, whole = layouts.D1, joined(pages, 186)
        if not pages or (values := layout.read(whole))["toe"] != values["toc"]:
            return []
        sent_ns = gpstime.from_week(values["week"] + BDS_WEEK_OFFSET, second) + BDS_LAG
        fields = {k: v * 1e-10 if "delay" in k else v for k, v in _elements(values).items()}
        fields |= {"accuracy_m": ura_m(values["accuracy"]), "healthy": not values["health"]}
        toe_ns = gpstime.nearest(values["toe"] * SECOND + BDS_LAG, sent_ns)
        return self._give(kepler("C", prn, toe_ns, values["toc"], fields | {"sent_ns": sent_ns}))

    def glonass(self, slot: int, channel: int, string: int, mark: int) -> list[Item]:
        """85 bits. The strings of one frame have the same `mark`."""
        if not _is_sound_string(string):
            raise ValueError("a string fails its Hamming code")
        strings = self._gather(("R", slot), (string >> 80 & 15, mark, string >> 8), 4)
        if not (strings and (near_ns := self._near_ns)):
            return []
        values = layouts.STRINGS.read(joined(strings, 72))
        if values["slot"] not in (0, slot):  # two satellites share each channel
            return []
        utc_ns = values["quarter_hours"] * 900 * SECOND - GLONASS_LEAD_NS
        leap = self._context.leap or LeapSeconds.from_table(near_ns)
        place, velocity, pull = (
            tuple(1000 * values[kind + axis] for axis in "xyz") for kind in ("", "v", "a")
        )
        found = GlonassEphemeris(
            satellite_index("R", slot) or 0,
            leap.to_gps(gpstime.nearest(utc_ns, near_ns, DAY)),
            channel,
            place,
            velocity,
            pull,
            -values["tau"],
            values["gamma"],
            healthy=not (values["health"] or values["alert"]),
        )
        return [found]
