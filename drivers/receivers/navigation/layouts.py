"""Where each element lies in the satellites' messages, once their parity is taken out.

A field is `name:bits`, then `s` for two's complement or `m` for sign and magnitude, then the power
of two of its unit. The name `-` is for bits that are not needed.
"""

import re
from typing import Any, NamedTuple

_FIELD = re.compile(r"([\w-]+):(\d+)([sm]?)(?::(-?\d+))?")


class Field(NamedTuple):
    name: str
    bits: int
    sign: str
    unit: float


class Layout:
    def __init__(self, text: str) -> None:
        self.fields = [
            Field(name, int(bits), sign, 2 ** int(power or 0))
            for name, bits, sign, power in _FIELD.findall(text)
        ]
        self.bits = sum(field.bits for field in self.fields)

    def read(self, data: int, bits: int | None = None) -> dict[str, Any]:
        """From the top of a number of so many bits."""
        values, left = {}, bits or self.bits
        for name, size, sign, unit in self.fields:
            left -= size
            value, top = data >> left & (1 << size) - 1, 1 << size - 1
            if sign and value & top:
                value = value - 2 * top if sign == "s" else top - value
            values[name] = value * unit
        values.pop("-", None)
        return values


# IS-GPS-200, which QZSS follows: subframes 1 to 3 without their first two words
LNAV = Layout(
    """week:10 -:2 accuracy:4 health:6 -:90 group_delay_s:8s:-31 issue:8 toc:16:4 af2:8s:-55
    af1:16s:-43 af0:22s:-31 -:2
    issue2:8 crs:16s:-5 delta_n:16s:-43 m0:32s:-31 cuc:16s:-29 e:32:-33 cus:16s:-29 root_a:32:-19
    toe:16:4 -:8
    cic:16s:-29 node:32s:-31 cis:16s:-29 i0:32s:-31 crc:16s:-5 perigee:32s:-31 node_rate:24s:-43
    issue3:8 i_rate:14s:-43 -:2"""
)
LNAV_IONOSPHERE = Layout(
    """-:2 page:6 a0:8s:-30 a1:8s:-27 a2:8s:-24 a3:8s:-24 b0:8s:11 b1:8s:14 b2:8s:16 b3:8s:16
    -:72 now:8s week:8 day:8 later:8s -:16"""
)
# Galileo's OS SIS ICD: words 1 to 5 without their type. Its times are in minutes.
INAV = Layout(
    """issue:10 toe:14 m0:32s:-31 e:32:-33 root_a:32:-19 -:2
    issue2:10 node:32s:-31 i0:32s:-31 perigee:32s:-31 i_rate:14s:-43 -:2
    issue3:10 node_rate:24s:-43 delta_n:16s:-43 cuc:16s:-29 cus:16s:-29 crc:16s:-5 crs:16s:-5
    accuracy:8
    issue4:10 prn:6 cic:16s:-29 cis:16s:-29 toc:14 af0:31s:-34 af1:21s:-46 af2:6s:-59 -:2
    -:51 group_delay_s:10s:-32 health:6 week:12 second:20 -:23"""
)
# The BDS B1I ICD. Its group delays are in tenths of a nanosecond.
_BDS_HEAD = "health:1 -:5 accuracy:4 week:13 toc:17:3 group_delay_s:10s second_group_delay_s:10s"
D1 = Layout(  # subframes 1 to 3, after the second of the week
    f"""{_BDS_HEAD} -:64 af2:11s:-66 af0:24s:-33 af1:22s:-50 -:5
    delta_n:16s:-43 cuc:18s:-31 m0:32s:-31 e:32:-33 cus:18s:-31 crc:18s:-6 crs:18s:-6 root_a:32:-19
    toe:17:3 i0:32s:-31 cic:18s:-31 node_rate:24s:-43 cis:18s:-31 i_rate:14s:-43 node:32s:-31
    perigee:32s:-31 -:1"""
)
D2_PAGE_BITS = 60, 0, 66, 64, 64, 64, 64, 66, 64, 19  # in use, after each page's number
D2 = Layout(
    f"""{_BDS_HEAD} -:38 af0:24s:-33 af1:22s:-50 af2:11s:-66 -:5 delta_n:16s:-43 cuc:18s:-31
    m0:32s:-31 cus:18s:-31 e:32:-33 root_a:32:-19 cic:18s:-31 cis:18s:-31 toe:17:3 i0:32s:-31
    crc:18s:-6 crs:18s:-6 node_rate:24s:-43 node:32s:-31 perigee:32s:-31 i_rate:14s:-43"""
)
# The GLONASS ICD: strings 1 to 4 without their number. Lengths are in km.
STRINGS = Layout(
    """-:16 vx:24m:-20 ax:5m:-30 x:27m:-11
    health:1 -:3 quarter_hours:7 -:5 vy:24m:-20 ay:5m:-30 y:27m:-11
    -:1 gamma:11m:-40 -:3 alert:1 vz:24m:-20 az:5m:-30 z:27m:-11
    tau:22m:-30 -:43 slot:5 -:2"""
)
