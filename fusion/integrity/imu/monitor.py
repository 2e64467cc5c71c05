"""The IMU's life cycle: its checks, the alignment that starts the inertial filters, and their end."""

import math

from planefix.fusion.faults import SHOWN_NS, Fault, FusionFault, Sensor
from planefix.fusion.filter.alignment import Aligner
from planefix.fusion.filter.imu_buffer import ImuBuffer
from planefix.fusion.filter.navigator import Alignment
from planefix.fusion.integrity.bank import GNSS, INERTIAL, FilterBank
from planefix.fusion.integrity.imu.check import ImuCheck
from planefix.fusion.integrity.imu.history import level_velocity
from planefix.fusion.integrity.sub_filter import Source
from planefix.fusion.measurements import ImuBatch
from planefix.fusion.settings import Settings

_SAME_HEADING_RAD = math.radians(30)  # between two alignments; a course may be a third of this out


class ImuMonitor:
    """It owns the samples that all sub-filters share."""

    def __init__(self, settings: Settings, sources: list[Source]) -> None:
        self.samples = ImuBuffer(settings.vehicle_from_imu, bool(settings.reversal_ns))
        self.check, self._aligner, self._sources = ImuCheck(settings.imu), Aligner(), sources
        self._lost_by: FusionFault | None = None  # why the attitude was lost, until it is back

    def add(self, batch: ImuBatch) -> None:
        self.samples.add(batch)
        self.check.history.note_imu(self.samples)

    def fault(self, excluded: bool) -> Fault | None:
        kind = (
            self.samples.fault or self._lost_by or (FusionFault.IMU_DISAGREES if excluded else None)
        )
        clipped_ns = self.samples.clipping.newest_ns
        if not kind and clipped_ns and abs(self.samples.newest_ns - clipped_ns) < SHOWN_NS:
            kind = FusionFault.IMU_CLIPPED
        return self.check.fault or (Fault(Sensor.IMU, kind) if kind else None)

    def restart_alignment(self) -> None:
        self._aligner = Aligner()

    def drop_after_gap(self, bank: FilterBank, time_ns: int) -> None:
        """A long gap in the samples ends the inertial filters, and excludes no source."""
        for name in bank.after(GNSS):
            if (own := bank.filters.get(name)) and not own.navigator.has_imu_until(time_ns):
                self._lost_by = self.samples.fault or FusionFault.IMU_GAP
                bank.drop(INERTIAL)

    def review(self, bank: FilterBank) -> None:
        """After an epoch of the GNSS-only filter: check the IMU against it, and align if need be."""
        gnss, inertial, check = bank.filters[GNSS], bank.filters.get(INERTIAL), self.check
        if inertial and bank.fault_prior(INERTIAL) >= 1:
            bank.exclude(INERTIAL)
        satellites = gnss.solution.diagnostics.satellites if gnss.solution else 0
        if (velocity := level_velocity(gnss.navigator, satellites)) is None or bank.is_excluded(
            GNSS
        ):
            return
        if check.history.note_velocity(velocity):
            check.review(gnss.navigator.time_ns, bank.is_excluded(INERTIAL))
        if check.fault and INERTIAL in bank.filters:
            bank.drop(INERTIAL)
            self._restart_checks(imu_was_faulty=True)
        if INERTIAL not in bank.filters or bank.aligned_by:
            self._align(bank)

    def _align(self, bank: FilterBank) -> None:
        """By motion if possible. At rest a measured azimuth serves, and motion later checks it."""
        gnss = bank.filters[GNSS]
        alignment, source = self._aligner.observe(gnss.navigator, self.check.direction), None
        if self.check.fault:
            return
        if alignment and bank.aligned_by:
            own = bank.filters[INERTIAL].navigator.attitude
            if math.dist(own[:, 0], alignment.ecef_from_body[:, 0]) < _SAME_HEADING_RAD:
                bank.aligned_by, self._aligner = None, Aligner()
                return
            bank.exclude(INERTIAL)
        elif alignment is None and INERTIAL not in bank.filters:
            alignment, source = self._by_azimuth(bank)
        if alignment:
            bank.put(INERTIAL, gnss.aligned(alignment))
            bank.aligned_by, self._lost_by = source, None
            self._aligner = self._aligner if source else Aligner()
            self._restart_checks(imu_was_faulty=False)

    def _by_azimuth(self, bank: FilterBank) -> tuple[Alignment | None, Source | None]:
        navigator = bank.filters[GNSS].navigator
        for source in self._sources:
            if not bank.is_excluded(source.name) and (found := source.azimuth(navigator.time_ns)):
                return self._aligner.from_azimuth(navigator, found), source
        return None, None

    def _restart_checks(self, imu_was_faulty: bool) -> None:
        for source in self._sources:
            source.restart_checks(imu_was_faulty)
