"""The tables of config and scenario keys, from the models themselves."""

import typing
from collections.abc import Iterator

from pydantic import BaseModel

from benchmarks.pages import markdown, publish
from daemon.config import Config, Mounting
from daemon.config_file import section_of
from planefix.simulator.scenario import Scenario

PAGES: dict[str, type[BaseModel]] = {"config.md": Config, "simulator.md": Scenario}


def _shown(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_shown, value))}]"
    return (
        f"{value:g}"
        if isinstance(value, float)
        else str(value).lower()
        if isinstance(value, bool)
        else str(value)
    )


def _rows(model: type[BaseModel], prefix: str) -> Iterator[tuple[str, str, str]]:
    defaults = model().model_dump(mode="json")
    for name, field in model.model_fields.items():
        kind = field.annotation
        if section := section_of(kind):
            if not (section is Mounting and model is Scenario):
                yield from _rows(
                    section, f"{prefix}{name}{'[]' * (typing.get_origin(kind) is tuple)}."
                )
            continue
        choices = (
            typing.get_args(kind)
            if typing.get_origin(kind) is typing.Literal
            else getattr(kind, "_value2member_map_", ())
        )
        note = f" ({', '.join(f'`{choice}`' for choice in choices)})" if choices else ""
        default = "" if defaults.get(name) is None else f"`{_shown(defaults[name])}`"
        yield f"`{prefix}{name}`", default, f"{field.description}{note}"


def table(model: type[BaseModel]) -> str:
    return markdown(("Key", "Default", "Meaning"), _rows(model, ""))


if __name__ == "__main__":
    for page, page_model in PAGES.items():
        publish(page, "keys", table(page_model))
