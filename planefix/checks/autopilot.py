"""The parameters that an autopilot needs for each output that is meant for one."""

from collections.abc import Iterator

from planefix.daemon.config.model import Config
from planefix.daemon.config.outputs import LEAST_AUTOPILOT_HZ, Output
from planefix.drivers.common.faults import Verdict

_OWN_DELAY_MS = 7  # from a message's time until it leaves, rounded up
_EPOCH_BYTES = {"nmea": 265, "mavlink": 80}
_BITS_A_BYTE = 10  # with the start and stop bits


def _delay_ms(output: Output) -> int:
    serial = output.to.scheme == "serial"
    line_s = _EPOCH_BYTES[output.format] * _BITS_A_BYTE / output.baud * serial
    return _OWN_DELAY_MS + round(1000 * (line_s + output.delay_s))


def _ardupilot(output: Output, config: Config) -> Iterator[str]:
    gps, (x, y, z) = f"GPS{min(output.gps_id, 1) + 1}", config.output_xyz_m.tolist()
    mavlink = output.format == "mavlink"
    yield f"{gps}_TYPE={14 if mavlink else 5}"
    yield f"{gps}_DELAY_MS={_delay_ms(output)}"
    if output.to.scheme == "serial":
        yield f"SERIALn_PROTOCOL={2 if mavlink else 5}"
        yield f"SERIALn_BAUD={output.baud // 1000}"
    if mavlink:
        yield f"MAV_SYSID={output.system_id}"
        yield "MAVn_OPTIONS=2"
    yield f"EK3_SRC1_YAW={2 if config.mounting.baseline.xyz else 3}"
    yield f"{gps}_POS_X, _Y, _Z={x:g}, {-y + 0:g}, {-z + 0:g} from the road under the rear axle"


def _px4(output: Output) -> Iterator[str]:
    yield "GPS_1_PROTOCOL=6"
    if output.to.scheme == "serial":
        yield f"SER_GPS1_BAUD={output.baud}"
    yield f"EKF2_GPS_DELAY={_delay_ms(output)} (since 2026, SENS_GPS0_DELAY or SENS_GNSS0_DELAY)"
    yield "EKF2_GPS_CTRL=15 for the heading, which new firmware takes only with an antenna baseline set"


def verdicts(config: Config) -> Iterator[Verdict]:
    for output in config.outputs:
        if output.autopilot:
            own = _px4(output) if output.autopilot == "px4" else _ardupilot(output, config)
            finding = f"{output.format} to {output.to} needs these parameters"
            yield Verdict("note", output.autopilot, finding, "; ".join(own))
        elif output.format != "pose" and (output.rate_hz or 10) < LEAST_AUTOPILOT_HZ:
            finding = f"{output.format} to {output.to} at {output.rate_hz:g} Hz"
            remedy = (
                f"An autopilot needs {LEAST_AUTOPILOT_HZ:g} Hz or more. Other consumers do not."
            )
            yield Verdict("WARN", "output rate", finding, remedy)
