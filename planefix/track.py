"""A solved drive as numpy columns."""

import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from planefix.analysis.score import Reference, Score, score
from planefix.drivers.common.errors import InputError, install_line
from planefix.drivers.outputs.files import output_file, refuse_clashes
from planefix.drivers.outputs.writers import WRITERS, Delivery
from planefix.fusion.common.gpstime import SECOND, WEEK
from planefix.fusion.faults import Reason
from planefix.fusion.settings import Mode
from planefix.fusion.solution import Diagnostics, Kinematics, Protection, Solution, Status

if TYPE_CHECKING:
    import pandas

File = str | os.PathLike[str]
_MODES, _REASONS = list(Mode), [None, *Reason]
_FIGURES = {
    name: type(getattr(Diagnostics(), name))
    for name in Diagnostics.__dataclass_fields__
    if name not in ("reason", "sky", "used")
}
_UNKNOWN = np.full((3, 3), math.nan)
_ROW = np.dtype(
    [
        ("time_ns", "i8"),
        *((name, "f8", 3) for name in ("position", "velocity", "protection")),
        *((name, "f8", (3, 3)) for name in ("covariance", "attitude", "attitude_covariance")),
        *((name, "i4") for name in ("status", "mode", "resets", "reason")),
        *_FIGURES.items(),
    ]
)


def pack(solution: Solution) -> bytes:
    """A tenth the size of the object."""
    s, d = solution, solution.diagnostics
    attitude = _UNKNOWN if s.ecef_from_body is None else s.ecef_from_body
    own = s.time_ns, s.position_ecef, s.velocity_ecef, s.protection, s.covariance_ecef, attitude
    turning = s.kinematics.attitude_covariance if s.kinematics else _UNKNOWN
    codes = s.status, _MODES.index(s.mode), s.resets, _REASONS.index(d.reason)
    return np.array(
        (*own, turning, *codes, *(getattr(d, name) for name in _FIGURES)), _ROW
    ).tobytes()


class Track:
    """One row for each row of `--pos`. `track["x"]` is any column of `--csv`."""

    def __init__(
        self,
        rows: bytes | bytearray,
        warnings: list[str],
        inputs: list[Path],
        delivery: Delivery | None = None,
    ) -> None:
        self._rows, self._delivery = np.frombuffer(rows, _ROW), delivery or Delivery()
        self._inputs = [path.absolute() for path in inputs]  # the working folder may change
        self._rows.flags.writeable = False
        self._columns: dict[str, NDArray[Any]] | None = None
        self.warnings = warnings  # what the command would log

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"<Track of {len(self)} epochs, {np.count_nonzero(self.fixed)} fixed>"

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.columns[name]

    @property
    def columns(self) -> dict[str, NDArray[Any]]:
        """An unknown number is NaN."""
        if self._columns is None:
            own = self._delivery.columns
            table = np.fromiter(map(own.values, self._solutions()), own.types, len(self))
            self._columns = {name: table[name].copy() for name, _ in own.types}
        return self._columns

    @property
    def time_ns(self) -> NDArray[np.int64]:
        """GPS time since 1980-01-06."""
        return self._rows["time_ns"]

    @property
    def position_ecef_m(self) -> NDArray[np.float64]:
        """(n, 3)"""
        return self._rows["position"]

    @property
    def velocity_ecef_mps(self) -> NDArray[np.float64]:
        """(n, 3)"""
        return self._rows["velocity"]

    @property
    def covariance_ecef_m2(self) -> NDArray[np.float64]:
        """(n, 3, 3)"""
        return self._rows["covariance"]

    @property
    def ecef_from_vehicle(self) -> NDArray[np.float64]:
        """(n, 3, 3); NaN while the heading is not known."""
        return self._rows["attitude"]

    @property
    def error_bound_m(self) -> NDArray[np.float64]:
        return self["error_bound_m"]

    @property
    def protection_horizontal_m(self) -> NDArray[np.float64]:
        """At the config's `fusion.integrity_risk`."""
        return self._rows["protection"][:, 0]

    @property
    def protection_vertical_m(self) -> NDArray[np.float64]:
        return self._rows["protection"][:, 1]

    @property
    def fixed(self) -> NDArray[np.bool_]:
        """Whether the status is `fixed` or `converged`."""
        return self._rows["status"] >= Status.CONVERGED

    def compare(self, reference: "Track | File") -> Score:
        """Its errors at the times that another track, or a file as for `--reference`, covers."""
        if isinstance(reference, Track):
            seconds = np.unwrap(reference.time_ns % WEEK / SECOND, period=WEEK / SECOND)
            truth = Reference(seconds, reference.position_ecef_m) if len(reference) else None
        else:
            truth = Reference.read(Path(reference), self._delivery.coordinates.origin_ecef)
        if not (found := truth and score(self._solutions(), truth)):
            raise InputError("the reference does not overlap the drive in time")
        return found

    def to_pandas(self) -> "pandas.DataFrame":
        """The columns, indexed by GPS time as a date with no zone."""
        try:
            import pandas
        except ImportError:
            raise InputError(f"to_pandas needs pandas: {install_line('pandas')}") from None
        times = np.datetime64("1980-01-06", "ns") + self.time_ns.astype("timedelta64[ns]")
        return pandas.DataFrame(self.columns, pandas.Index(times, name="gps_time"))

    def _solutions(self) -> Iterator[Solution]:
        for row in self._rows:
            attitude = None if math.isnan(row["attitude"][0, 0]) else row["attitude"].copy()
            figures = {name: row[name].item() for name in _FIGURES}
            yield Solution(
                time_ns=int(row["time_ns"]),
                position_ecef=row["position"].copy(),
                velocity_ecef=row["velocity"].copy(),
                covariance_ecef=row["covariance"].copy(),
                status=Status(row["status"]),
                mode=_MODES[row["mode"]],
                resets=int(row["resets"]),
                ecef_from_body=attitude,
                diagnostics=Diagnostics(_REASONS[row["reason"]], **figures),
                protection=Protection(*row["protection"].tolist()),
                kinematics=Kinematics(_UNKNOWN, row["attitude_covariance"]),
            )

    def _write(self, kind: str, path: File) -> None:
        refuse_clashes([Path(path)], self._inputs)
        with output_file(Path(path)) as file:
            writer = WRITERS[kind](file, self._delivery)
            for solution in self._solutions():
                writer.add(solution)
            writer.close()

    def to_pos(self, path: File) -> None:
        """RTKLIB's text format, in ECEF."""
        self._write("pos", path)

    def to_pos_llh(self, path: File) -> None:
        """The same in latitude, longitude and ellipsoidal height."""
        self._write("pos_llh", path)

    def to_csv(self, path: File) -> None:
        self._write("csv", path)

    def to_kml(self, path: File) -> None:
        self._write("kml", path)

    def to_gpx(self, path: File) -> None:
        self._write("gpx", path)

    def to_geojson(self, path: File) -> None:
        self._write("geojson", path)

    def to_tum(self, path: File) -> None:
        self._write("tum", path)
