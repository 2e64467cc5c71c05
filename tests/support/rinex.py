"""A simulated drive's GPS signals as RINEX text."""

import math

from planefix.fusion.common import gpstime
from planefix.fusion.common.signals import BAND_COUNT


def _header(version, kind, *lines):
    lines = [(f"{version:9.2f}{'':11}{kind:20}G", "RINEX VERSION / TYPE"), *lines]
    return "".join(f"{text:60}{label}\n" for text, label in [*lines, ("", "END OF HEADER")])


def observation_text(drive, version, count):
    old = version < 3
    types = ("     6    C1    L1    S1    P2    L2    S2", "# / TYPES OF OBSERV")
    text = _header(
        version,
        "OBSERVATION DATA",
        types if old else ("G    6 C1C L1C S1C C2W L2W S2W", "SYS / # / OBS TYPES"),
    )
    for second, signals in zip(drive.epoch_seconds[:count], drive.epochs, strict=False):
        t, gps = (
            gpstime.to_calendar(drive.time_ns(second)),
            signals[signals["key"] < 64 * BAND_COUNT],
        )
        rows = {
            f"G{pair['key'][0] // BAND_COUNT:02d}": "".join(
                f"{s[n]:14.3f}  " for s in pair for n in ("code_m", "phase_cycles", "cn0_dbhz")
            )
            for pair in gps.reshape(-1, 2)
        }
        rest = f"{t.second + t.microsecond / 1e6:11.7f}  0{len(rows):3d}"
        if old:
            names = "".join(rows)
            text += f" {t:%y} {t.month:2d} {t.day:2d} {t.hour:2d} {t.minute:2d}{rest}{names[:36]}\n"
            text += f"{'':32}{names[36:]}\n" * (len(rows) > 12) + "".join(
                f"{row[:80]}\n{row[80:]}\n" for row in rows.values()
            )
        else:
            text += f"> {t:%Y %m %d %H %M}{rest}\n" + "".join(
                f"{name}{row}\n" for name, row in rows.items()
            )
    return text


def navigation_text(ephemerides, version):
    text = _header(version, "N: GNSS NAV DATA")
    for e in ephemerides:
        t, (week, toe) = gpstime.to_calendar(e.toc_ns), gpstime.to_week(e.toe_ns)
        values = [
            e.af0,
            e.af1,
            e.af2,
            1,
            e.crs,
            e.delta_n,
            e.m0,
            e.cuc,
            e.e,
            e.cus,
            e.root_a,
            toe,
            e.cic,
            e.node,
            e.cis,
        ]
        values += [
            e.i0,
            e.crc,
            e.perigee,
            e.node_rate,
            e.i_rate,
            1,
            week,
            0,
            2,
            0,
            e.group_delay_s,
            1,
            toe,
            4,
        ]
        fields = [f"{value:19.12E}".replace("E", "D" if version < 3 else "E") for value in values]
        text += f"> EPH G{e.satellite:02d} LNAV\n" * (version >= 4)
        text += (
            f"{e.satellite:2d} {t:%y %m %d %H %M}{t.second:5.1f}"
            if version < 3
            else f"G{e.satellite:02d} {t:%Y %m %d %H %M %S}"
        )
        text += "".join(fields[:3]) + "\n"
        for line in range(math.ceil(len(fields[3:]) / 4)):
            text += (
                " " * (3 if version < 3 else 4)
                + "".join(fields[3 + 4 * line : 7 + 4 * line])
                + "\n"
            )
    return text
