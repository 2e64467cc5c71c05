"""The sections for what leaves the daemon: positions, captures and the status."""

from ipaddress import IPv4Address
from typing import Annotated, Any, Literal

from pydantic import (
    field_validator,
    model_validator,
)

from planefix.daemon.config.fields import LOWER, Baud, Destination, Port, Positive, Section, key
from planefix.drivers.outputs.nmea import DEFAULT_SENTENCES, SENTENCES, NmeaOptions

LEAST_AUTOPILOT_HZ = 5.0  # below this, ArduPilot does not arm and PX4 publishes almost nothing
# Quality 6 is no fix to ArduPilot, and better than RTK to PX4.
_AUTOPILOTS: dict[str, dict[str, object]] = {
    "ardupilot": {"format": "mavlink", "coasting_quality": 1},
    "px4": {"format": "nmea", "coasting_quality": 1},
}


class Output(Section):
    autopilot: Annotated[Literal["ardupilot", "px4"] | None, LOWER] = key(
        None, "Chooses the format and the coasting that work for it; `check` prints its parameters"
    )
    format: Annotated[Literal["nmea", "pose", "mavlink"], LOWER] = key("nmea", "What is sent")
    to: Destination = key(
        "tcp-listen://127.0.0.1:10110",
        "A device, udp://host:port, tcp-listen://host:port or file:PATH",
    )
    rate_hz: float | None = key(None, "Else 10, and for poses each IMU sample", ge=0.1, le=1000)
    baud: Baud = key(115_200, "Of a serial device")
    max_clients: int = key(8, "Of a TCP listener", ge=1, le=256)
    sentences: tuple[str, ...] = key(DEFAULT_SENTENCES, f"Any of {', '.join(SENTENCES)}")
    talker: str = key("GP", "NMEA talker", pattern="^[A-Z]{2}$")
    coasting_quality: int = key(6, "GGA quality without satellites: 0, 1, 2, 5 or 6")
    coasting_limit_m: Positive = key(2, "Past this error bound, coasting is sent as no fix")
    delay_s: float = key(
        0, "Hold each message back, for an autopilot that assumes a lag", ge=0, le=1
    )
    pose_version: int = key(1, "Of the binary pose: 2 adds the protection levels", ge=1, le=2)
    gps_id: int = key(0, "MAVLink's instance: 1 for ArduPilot's second GPS", ge=0, le=255)
    system_id: int = key(1, "MAVLink's; it must be ArduPilot's MAV_SYSID", ge=1, le=255)

    @model_validator(mode="before")
    @classmethod
    def _suit_the_autopilot(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return _AUTOPILOTS.get(str(given.get("autopilot")).strip().lower(), {}) | given

    @model_validator(mode="after")
    def _refuse_what_it_cannot_use(self) -> "Output":
        if self.autopilot and self.format not in ("nmea", _AUTOPILOTS[self.autopilot]["format"]):
            raise ValueError(f"{self.autopilot} does not read the format {self.format}")
        if self.autopilot and (self.rate_hz or 10) < LEAST_AUTOPILOT_HZ:
            raise ValueError(f"{self.autopilot} needs a rate_hz of {LEAST_AUTOPILOT_HZ:g} or more")
        return self

    @field_validator("sentences")
    @classmethod
    def _known_sentences(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        names = tuple(name.upper() for name in names)
        if not names or not set(names) <= set(SENTENCES):
            raise ValueError(f"must be some of {', '.join(SENTENCES)}")
        return names

    @field_validator("coasting_quality")
    @classmethod
    def _never_fixed(cls, quality: int) -> int:
        if quality not in (0, 1, 2, 5, 6):
            raise ValueError("must be 0, 1, 2, 5 or 6")
        return quality

    def options(self) -> NmeaOptions:
        return NmeaOptions(
            self.sentences,
            self.talker,
            self.coasting_quality,
            self.coasting_limit_m,
            self.gps_id,
            self.system_id,
            self.autopilot == "ardupilot",
        )


class Capture(Section):
    file_mb: Positive = key(500, "Start a new file at this size")
    file_minutes: Positive = key(10, "Start a new file after this time")
    quota_mb: Positive = key(20_000, "For all the capture files in the folder")
    delete_old: bool = key(False, "At the quota, delete the oldest files instead of stopping")


class StatusServer(Section):
    enabled: bool = key(True, "Serve the status page, /metrics and /healthz")
    listen: IPv4Address = key(
        "127.0.0.1", "Address to serve on; the page shows the vehicle's position"
    )
    port: Port = key(8750, "TCP port")
