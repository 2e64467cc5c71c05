"""`batch`: many captures into one table."""

import contextlib
import csv
import io
import math
import multiprocessing
import os
import signal
import sys
import threading
from collections import Counter
from collections.abc import Generator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, as_completed, wait
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import structlog

from planefix.commands.terminal import progress
from planefix.daemon.config.loading import load_config
from planefix.daemon.config.model import Config
from planefix.daemon.files.replay import Replay, captured_config
from planefix.drivers.common.errors import InputError, printable
from planefix.drivers.containers.capture.reader import Capture, find_captures, runs_among
from planefix.drivers.messages import words
from planefix.drivers.outputs.files import output_file, refuse_clashes
from planefix.fusion.common import gpstime
from planefix.fusion.settings import Mode
from planefix.fusion.solution import Status
from planefix.process import Request, results
from planefix.tasks import Task

_STATUSES = [status for status in reversed(Status) if status != Status.NONE]
COLUMNS = [
    "capture",
    "run",
    "start_gps",
    "seconds",
    "distance_m",
    "epochs",
    *(f"{status.label}_pct" for status in _STATUSES),
    "median_bound_m",
    "resets",
    "main_reason",
    "error",
    "faults",
]
Row = dict[str, object]


@dataclass(frozen=True)
class Order:
    capture: Capture
    config: dict[str, object] | None  # without secrets, since it may travel to a cluster
    mode: str | None
    smooth: bool = False

    def failed(self, cause: object) -> Row:
        return {"capture": self.capture.files[0], "run": self.capture.name, "error": cause}


@dataclass(frozen=True)
class Workers:
    local: int | None  # processes
    scheduler: str | None


def summarise(order: Order) -> Row:
    # Many runs' lines would mingle, so their faults go in the table.
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    capture = order.capture
    config = Config.model_validate(order.config) if order.config else captured_config(capture)
    config = config.with_mode(Mode(order.mode) if order.mode else None)
    statuses: Counter[Status] = Counter()
    reasons: Counter[str] = Counter()
    bounds, distance_m, first, last = [], 0.0, None, None
    replay = Replay(capture, config, exact=False)
    for result in results(Task(capture.name, config, replay, []), Request(smooth=order.smooth)):
        for solution in result.solutions:
            step_s = (solution.time_ns - last.time_ns) / gpstime.SECOND if last else 0.0
            distance_m += math.hypot(*solution.velocity_ecef) * min(max(step_s, 0), 30)
            first, last = first or solution, solution
            statuses[solution.status] += 1
            reasons[words(solution.diagnostics.reason)] += bool(solution.diagnostics.reason)
            bounds.append(solution.error_bound_m)
    faults = {"faults": " | ".join(map(words, replay.faults))}
    if first is None or last is None:
        return order.failed("no position was found") | faults
    return order.failed("cut or damaged; the readable part was used" if capture.damage else "") | {
        "start_gps": f"{gpstime.to_calendar(first.time_ns):%Y-%m-%dT%H:%M:%S}",
        "seconds": round((last.time_ns - first.time_ns) / gpstime.SECOND),
        "distance_m": round(distance_m),
        "epochs": len(bounds),
        **{
            f"{status.label}_pct": round(100 * statuses[status] / len(bounds), 1)
            for status in _STATUSES
        },
        "median_bound_m": round(float(np.median(bounds)), 3),
        "resets": last.resets,
        "main_reason": reasons.most_common(1)[0][0],
        **faults,
    }


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _in_own_process(order: Order, stopped: threading.Event) -> Row | None:
    """So that a capture that kills its process takes no other with it."""
    if stopped.is_set():
        return None
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _ignore_interrupts) as pool:
        try:
            return pool.submit(summarise, order).result()
        except Exception as error:
            return order.failed(str(error) or repr(error))


def _locally(orders: list[Order], jobs: int | None) -> Generator[Row, None, None]:
    stopped = threading.Event()
    with ThreadPoolExecutor(jobs or os.cpu_count()) as pool:
        futures = [pool.submit(_in_own_process, order, stopped) for order in orders]
        try:
            yield from filter(None, (future.result() for future in as_completed(futures)))
        finally:
            stopped.set()
            while wait(futures, 0.05).not_done:
                for child in multiprocessing.active_children():
                    child.kill()


def _on_cluster(orders: list[Order], scheduler: str) -> Generator[Row, None, None]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'planefix[cluster]'") from None
    try:
        client = distributed.Client(scheduler, timeout=10)
    except (OSError, ValueError):
        raise InputError(f"no Dask scheduler answers at {scheduler}") from None
    with client:
        futures = {client.submit(summarise, order, pure=False): order for order in orders}
        for future in distributed.as_completed(futures):
            try:
                yield future.result()
            except Exception as error:
                yield futures[future].failed(str(error) or repr(error))


def _cell(value: object) -> object:
    """A spreadsheet must not take outside text for a formula."""
    if isinstance(value, int | float):
        return value
    text = printable(str(value), 5000)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _gather(paths: list[Path]) -> tuple[list[Capture], list[Row]]:
    folders: dict[Path, list[Path]] = {}
    failures: list[Row] = []
    for path in paths:
        for file in (sorted(path.rglob("*.mcap")) if path.is_dir() else []) or [path]:
            own = folders.setdefault(file.absolute().parent, [])
            try:
                own += find_captures(file.absolute())[0].files
            except InputError as error:
                failures.append({"capture": file.absolute(), "error": error})
    return [run for files in folders.values() for run in runs_among(files)], failures


def run(  # noqa: PLR0913
    paths: list[Path],
    config_path: Path | None,
    mode: str | None,
    output: Path,
    workers: Workers,
    smooth: bool = False,
) -> int:
    given = load_config(config_path)
    given.settings()  # refuses now what every run would
    config = given.public() if config_path else None
    captures, rows = _gather(paths)
    read = [file for capture in captures for file in capture.files]
    read += [Path(str(row["capture"])) for row in rows]  # those that could not be opened
    refuse_clashes([output], [*read, *given.files(), *filter(None, [config_path])])
    orders = [Order(capture, config, mode and str(mode), smooth) for capture in captures]
    done = (
        _on_cluster(orders, workers.scheduler)
        if workers.scheduler
        else _locally(orders, workers.local)
    )
    interrupted, count = False, 0
    with output_file(output) as file:
        try:
            with contextlib.closing(done), progress("reprocessing") as tell:
                for row in done:
                    rows.append(row)
                    tell((count := count + 1) / len(orders))
        except KeyboardInterrupt:
            if not count:  # an earlier table is worth more than an empty one
                raise
            interrupted = True
        writer = csv.DictWriter(text := io.StringIO(), COLUMNS, lineterminator="\n")
        writer.writeheader()
        for row in sorted(rows, key=lambda row: str(row["capture"])):
            writer.writerow({name: _cell(value) for name, value in row.items()})
        file.write(text.getvalue().encode())
    if interrupted:
        print(f"interrupted: the table has {count} of {len(orders)} runs", file=sys.stderr)
        return 128 + signal.SIGINT
    return 0 if all("epochs" in row for row in rows) else 1
