"""The tables of config keys, scenario keys and messages, from the code itself."""

import ast
import re
import typing
from collections.abc import Iterator

from pydantic import BaseModel

from benchmarks.pages import DOCS, markdown, publish
from planefix.daemon.config.loading import section_of
from planefix.daemon.config.model import Config
from planefix.daemon.config.mounting import Mounting
from planefix.drivers.messages import SECTIONS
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
    needs_values = any(field.is_required() for field in model.model_fields.values())
    defaults = (model.model_construct() if needs_values else model()).model_dump(mode="json")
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
        default = "needed" if field.is_required() else default
        yield f"`{prefix}{name}`", default, f"{field.description}{note}"


def table(model: type[BaseModel]) -> str:
    return markdown(("Key", "Default", "Meaning"), _rows(model, ""))


def _quoted(text: str) -> str:
    return re.sub(r"\{.*?\}", "…", text).replace("|", "\\|")


def messages() -> str:
    return "\n\n".join(
        f"## {title}\n\n"
        + markdown(("It says", "Do"), ((_quoted(words), do) for _, words, do in section.values()))
        for title, section in SECTIONS.items()
    )


def _template(node: ast.expr) -> str:
    if isinstance(node, ast.JoinedStr):
        return "".join(map(_template, node.values))
    if isinstance(node, ast.BoolOp):  # a cause, or else the words for none
        return _template(node.values[-1])
    if isinstance(node, ast.FormattedValue):
        return _template(node.value)
    return str(node.value) if isinstance(node, ast.Constant) else "…"


def refusals() -> str:
    """The text of every InputError in the source."""
    found = {
        _template(node.args[0]).removeprefix("…: ").removeprefix("… line …: ")
        for package in ("drivers", "daemon", "planefix")
        for path in (DOCS.parent / package).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "InputError" and node.args
    }
    lines = (text for text in found if re.search("[a-z]{3}", text))
    return "\n".join(
        f"- {text}" for text in sorted(lines, key=lambda t: (t.lstrip("… -").lower(), t))
    )


if __name__ == "__main__":
    for page, page_model in PAGES.items():
        publish(page, "keys", table(page_model))
    publish("troubleshooting.md", "messages", messages())
    publish("troubleshooting.md", "refusals", refusals())
