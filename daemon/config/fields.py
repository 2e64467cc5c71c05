"""The types of the config's values, with their limits and the spellings that they accept."""

from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
)

from planefix.drivers.transports.address import Address, parse_address
from planefix.fusion.settings import LASER_GROUPS


def _address(*schemes: str) -> PlainValidator:
    return PlainValidator(lambda text: parse_address(str(text), schemes))


def _imu_source(value: Any) -> Address:
    if (name := str(value).strip().lower()) in ("rover", "lidar", "ros2"):
        return Address(name)
    try:
        return parse_address(str(value), ("serial", "tcp", "udp"))
    except ValueError as error:
        raise ValueError(str(error).replace("one of", "one of rover, lidar, ros2,")) from None


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _three(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 3:
        raise ValueError("needs three values in brackets, with a point as the decimal mark")
    return value


def _column(value: Any) -> Any:
    return int(value) if isinstance(value, str) and value.isdecimal() else value


LOWER = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
_AS_TEXT = PlainSerializer(str)
Metres = Annotated[float, Field(ge=-50, le=50)]
Place = Annotated[tuple[Metres, Metres, Metres], BeforeValidator(_three)]
Triple = Annotated[tuple[float, float, float], BeforeValidator(_three)]
Positive = Annotated[float, Field(gt=0, le=1e6)]
Offset = Annotated[float, Field(ge=-4e9, le=4e9)]  # a clock that counts from start-up needs 2e9
Port = Annotated[int, Field(ge=1, le=65535)]
Baud = Annotated[int, Field(ge=1200, le=4_000_000)]
Column = Annotated[Annotated[int, Field(ge=1)] | str, BeforeValidator(_column)]
Columns = Annotated[tuple[Column, Column, Column], BeforeValidator(_three)]
Names = Annotated[tuple[str, ...], BeforeValidator(_listed)]
Link = Annotated[Address, _address("serial", "tcp"), _AS_TEXT]
BaseLink = Annotated[Address, _address("ntrip", "ntrips", "tcp", "serial"), _AS_TEXT]
ImuSource = Annotated[Address, PlainValidator(_imu_source), _AS_TEXT]
Clock = Annotated[Literal["auto", "sensor", "arrival"], LOWER]
Destination = Annotated[Address, _address("serial", "udp", "tcp-listen", "file"), _AS_TEXT]


_EACH_LASER = Field(min_length=LASER_GROUPS, max_length=LASER_GROUPS)
RangeCorrections = Annotated[tuple[Annotated[float, Field(ge=-0.2, le=0.2)], ...], _EACH_LASER]
AngleCorrections = Annotated[tuple[Annotated[float, Field(ge=-1, le=1)], ...], _EACH_LASER]


def key(default: Any, description: str, **limits: Any) -> Any:
    return Field(default, description=description, **limits)


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, validate_default=True
    )
