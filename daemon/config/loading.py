"""Reading YAML into a model, with errors that give line and cause and never repeat a secret."""

import difflib
import os
import re
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from planefix.daemon.config.model import Config
from planefix.daemon.config.sensors import Base, BaseSource
from planefix.drivers.common.errors import InputError, printable
from planefix.drivers.containers.files import read_text

MAX_CONFIG_BYTES = 1 << 20  # a larger file is not a config
_MAX_VALUES = 20_000  # aliases could expand without end
_PASSWORDS = "PLANEFIX_NTRIP_PASSWORD", "ntrip-password"
_BACKUP_PASSWORDS = "PLANEFIX_NTRIP_BACKUP_PASSWORD", "ntrip-backup-password"
_LOOSE_SPACE = re.compile(r"^[\t \u00a0]+|(?<=[:,-])[\t\u00a0]+|[\t\u00a0]+(?=#|$)", re.MULTILINE)
_DECIMAL_COMMA = re.compile(r"-?\d+,(\d{1,2}|\d{4,})|-?0,\d+")

M = TypeVar("M", bound=BaseModel)
ConfigSource = Path | Config | None
Where = tuple[str | int, ...]


def section_of(annotation: Any) -> type[BaseModel] | None:
    """The model inside an annotation such as `Rover | None`."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(section_of, typing.get_args(annotation))), None)


class _Reader:
    """Leaves scalars as text for pydantic, so that YAML's guesses (`no`, `010`) change nothing."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.lines: dict[Where, int] = {}

    def error(self, where: Where, cause: str) -> InputError:
        known = next(where[:n] for n in range(len(where), -1, -1) if where[:n] in self.lines)
        name = ".".join(map(str, known))
        return InputError(
            f"{self._path} line {self.lines[known]}: {printable(name)}{': ' * bool(name)}{cause}"
        )

    def read(self, node: yaml.Node, model: type[BaseModel] | None, where: Where) -> Any:
        self.lines.setdefault(where, node.start_mark.line + 1)
        if len(self.lines) > _MAX_VALUES or len(where) > 8:
            raise self.error(where[:1], "too many values, or nested too deeply")
        if isinstance(node, yaml.SequenceNode):
            return [self.read(item, model, (*where, i)) for i, item in enumerate(node.value)]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, model, where)
        if node.tag.endswith(":null"):
            return {} if model and not node.value and where[-1:] != ("outputs",) else None
        if where[-1:] != ("password",) and _DECIMAL_COMMA.fullmatch(node.value):
            return node.value.replace(",", ".")
        return node.value

    def _mapping(self, node: yaml.Node, model: type[BaseModel] | None, where: Where) -> Any:
        if model is None:
            raise self.error(where, "needs a value, not further keys")
        out: dict[str, Any] = {}
        for name_node, value in node.value:
            name = str(name_node.value).strip().lower().replace("-", "_")
            here = (*where, name)
            if name not in model.model_fields:
                self.lines[where] = name_node.start_mark.line + 1
                raise self.error(where, _unknown(name, model))
            self.lines[here] = name_node.start_mark.line + 1
            if name in out:
                raise self.error(here, "is given twice")
            out[name] = self.read(value, section_of(model.model_fields[name].annotation), here)
        return {name: value for name, value in out.items() if value is not None}


def _unknown(name: str, model: type[BaseModel]) -> str:
    if name.isdecimal():
        return "a number stands alone; write decimals with a point"
    keys = list(model.model_fields)
    close = difflib.get_close_matches(name, keys, 1)
    for key, field in model.model_fields.items():
        if (inner := section_of(field.annotation)) and name in inner.model_fields:
            close.append(f"{key}.{name}")
    shown = re.split(r"\W", name)[0][:40]  # `password:secret`, with no space, is all one key
    return f"unknown key {shown!r}; " + (
        f"did you mean {close[0]}?" if close else f"known: {', '.join(keys)}"
    )


def load_model(path: Path, model: type[M]) -> M:
    text = _LOOSE_SPACE.sub(
        lambda m: m[0].replace("\u00a0", " ").expandtabs(2), read_text(path, MAX_CONFIG_BYTES)
    )
    try:
        node = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        cause = re.sub(r"'[^']{2,}'", "text", error.problem or "")
        raise InputError(
            f"{path} line {line}: not valid YAML ({printable(cause)}); a title needs # before it"
        ) from None
    except (yaml.YAMLError, RecursionError):
        raise InputError(f"{path}: not a YAML text file") from None
    if node is not None and not isinstance(node, yaml.MappingNode):
        raise InputError(f"{path} line 1: not a config, which has lines of the form key: value")
    reader = _Reader(path)
    try:
        return model.model_validate(reader.read(node, model, ()) if node else {})
    except ValidationError as error:
        first = error.errors()[0]
        cause = first["msg"].removeprefix("Value error, ").removeprefix("Input ")
        if first["type"].startswith("date"):
            time = "Thh:mm:ss" * first["type"].startswith("datetime")
            cause = f"should be a date of the form YYYY-MM-DD{time}"
        raise reader.error(
            first["loc"], re.sub(r"dictionary or instance of \w+", "set of keys", cause)
        ) from None


def load_config(source: ConfigSource) -> Config:
    return load_model(source, Config) if isinstance(source, Path) else source or Config()


def config_from(values: Mapping[str, object]) -> Config:
    try:
        return Config.model_validate(dict(values))
    except ValidationError as error:
        first = error.errors()[0]
        where, cause = ".".join(map(str, first["loc"])), first["msg"].removeprefix("Value error, ")
        raise InputError(f"the config's {printable(where)}: {cause}") from None


def caster_password(base: BaseSource) -> str:
    """From the config, its file, the environment or a systemd credential, in that order.

    The backup has names of its own, so that it is never sent the first caster's password.
    """
    variable, credential = _PASSWORDS if isinstance(base, Base) else _BACKUP_PASSWORDS
    if base.password is not None or base.url.password:
        return base.password.get_secret_value() if base.password else base.url.password
    if base.password_file is not None:
        return read_text(base.password_file, MAX_CONFIG_BYTES).rstrip("\n")
    if variable in os.environ:
        return os.environ[variable]
    folder = os.environ.get("CREDENTIALS_DIRECTORY")
    if folder and (path := Path(folder, credential)).exists():
        return read_text(path, MAX_CONFIG_BYTES).rstrip("\n")
    return ""
