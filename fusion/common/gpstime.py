"""GPS time, weeks and UTC."""

import bisect
import itertools
from dataclasses import dataclass
from datetime import datetime, timedelta

SECOND = 1_000_000_000  # ns, as all times and durations here are
MILLISECOND = 1_000_000  # ns
EPOCH_SECOND_NS = SECOND * 19 // 20  # a second between two epochs, less the jitter of their tags
DAY = 86_400 * SECOND  # ns
WEEK = 7 * DAY  # ns
BDS_LAG = 14 * SECOND  # BDS time is behind GPS time by this
BDS_WEEK_OFFSET = 1356  # the GPS week in which BDS week 0 began
GPS_EPOCH = datetime(1980, 1, 6)
UNIX_OFFSET = 315_964_800 * SECOND  # from the Unix epoch to the GPS epoch


def from_week(week: int, seconds: float) -> int:
    return week * WEEK + round(seconds * SECOND)


def to_week(time_ns: int) -> tuple[int, float]:
    """The GPS week, and the seconds into it."""
    week, rest = divmod(time_ns, WEEK)
    return week, rest / SECOND


def from_calendar(moment: datetime) -> int:
    """Nanoseconds since the GPS epoch in the scale that `moment` is in."""
    return (moment - GPS_EPOCH) // timedelta(microseconds=1) * 1000


def to_calendar(time_ns: int) -> datetime:
    return GPS_EPOCH + timedelta(microseconds=time_ns // 1000)


def nearest(remainder_ns: int, near_ns: int, period_ns: int = WEEK) -> int:
    """The time closest to `near_ns` that leaves this remainder in the period."""
    return near_ns + (remainder_ns - near_ns + period_ns // 2) % period_ns - period_ns // 2


# The UTC midnights from which GPS time led by 13, 14, ... seconds.
_LEAP_MIDNIGHTS = [
    from_calendar(datetime(year, month, 1))
    for year, month in [(1999, 1), (2006, 1), (2009, 1), (2012, 7), (2015, 7), (2017, 1)]
]
_HALF_WAYS = [(early + late) // 2 for early, late in itertools.pairwise(_LEAP_MIDNIGHTS)]


@dataclass(frozen=True)
class LeapSeconds:
    """GPS minus UTC: `before` until the UTC midnight `midnight_ns`, `after` from then on."""

    before: int
    after: int
    midnight_ns: int

    @classmethod
    def from_table(cls, time_ns: int) -> "LeapSeconds":
        """The built-in leap second that is nearest to this GPS time."""
        index = bisect.bisect(_HALF_WAYS, time_ns)
        return cls(12 + index, 13 + index, _LEAP_MIDNIGHTS[index])

    def to_gps(self, utc_ns: int) -> int:
        return utc_ns + (self.after if utc_ns >= self.midnight_ns else self.before) * SECOND

    def to_unix_ns(self, time_ns: int) -> int:
        day, of_day_ns = self.to_utc(time_ns)
        return UNIX_OFFSET + day * DAY + of_day_ns

    def to_utc(self, time_ns: int) -> tuple[int, int]:
        """UTC day number and nanoseconds of that day, which pass 86,400 s in a leap second."""
        if time_ns >= self.midnight_ns + self.after * SECOND:
            return divmod(time_ns - self.after * SECOND, DAY)
        utc_ns = time_ns - self.before * SECOND
        day = min(utc_ns // DAY, self.midnight_ns // DAY - 1)
        return day, utc_ns - day * DAY
