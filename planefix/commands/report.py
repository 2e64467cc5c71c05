"""`report`: a run as one self-contained HTML file."""

import base64
import dataclasses
import html
import json
from pathlib import Path

from planefix import process
from planefix.analysis.score import Reference
from planefix.analysis.state import require_state
from planefix.analysis.story import Story
from planefix.analysis.street import StreetPicture
from planefix.commands.terminal import progress
from planefix.daemon.status.web.server import page
from planefix.drivers.common.errors import InputError, printable
from planefix.drivers.common.faults import Notice
from planefix.drivers.outputs.files import output_file, refuse_clashes
from planefix.fusion.faults import Fault, Sensor
from planefix.tasks import Task


def _default_target() -> Path:
    """Nobody named it, so it may replace only an earlier report."""
    target = Path("report.html")
    if target.is_file():
        with target.open("rb") as file:
            if b"<title>planefix report" not in file.read(4096):
                raise InputError(
                    f"{target}: exists and is not a planefix report; name the file with --output"
                )
    return target


def run(
    task: Task,
    reference_path: Path | None,
    request: process.Request,
    street: bool = False,
    state: Path | None = None,
) -> Path:
    """A smoothed run, or one with a cloud or `street`, ends with a picture of its points.

    The map in `state` is drawn, and neither used nor changed.
    """
    if state:
        require_state(state)
    target, picture = request.paths.get("html") or _default_target(), StreetPicture()
    paths = request.paths | {"html": target}
    drawn = task.source.has_lidar and bool(street or request.smooth or paths.get("cloud"))
    refuse_clashes(
        [path for path in paths.values() if path], [*task.files, *filter(None, [reference_path])]
    )
    story = Story(
        reference := Reference.read(reference_path, request.track.coordinates.origin_ecef)
        if reference_path
        else None
    )
    if reference and (rows := reference.skipped) and rows.count:
        figures = {"file": str(reference_path), "count": rows.count, "first": rows.first}
        task.source.note([Fault.of(Sensor.HOST, Notice.ROWS_SKIPPED, **figures)])
    with output_file(target) as file, progress("solving") as tell:
        request = dataclasses.replace(request, tell=tell, take_scan=picture.add if drawn else None)
        for result in process.results(task, request, detailed=True):
            story.add(result)
        found = story.data(task)
        found["line"] += ", smoothed" * request.smooth
        if state and found["track"]:
            found["map"] = story.stored_map(state)
        if png := picture.png():
            found["street"] = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        data = json.dumps(found, separators=(",", ":"))
        file.write(
            page(
                html.escape(f"planefix report {printable(task.name, 255)}"), "report.js", data
            ).encode(errors="replace")
        )
    return target
