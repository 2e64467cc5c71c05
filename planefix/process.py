"""Runs a task, and writes the outputs that are asked of it."""

import contextlib
import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, NamedTuple

from planefix.daemon.config.estimation import MOST_HEIGHT_M
from planefix.daemon.config.model import Config
from planefix.daemon.logs import log_info
from planefix.daemon.pipeline.jobs import Result
from planefix.daemon.pipeline.publisher import Publisher, Write
from planefix.daemon.smoothing.playback import SmoothedRun, Wanted
from planefix.drivers.common.errors import InputError
from planefix.drivers.common.faults import Notice
from planefix.drivers.outputs.files import output_file, refuse_clashes
from planefix.drivers.outputs.las import LasWriter
from planefix.drivers.outputs.sbet import companions
from planefix.drivers.outputs.tables import Columns, pos_comments
from planefix.drivers.outputs.writers import Delivery
from planefix.fusion.faults import Fault, Reason, Sensor
from planefix.fusion.predictor import Predictor
from planefix.fusion.smoothing.interpolation import Interpolator
from planefix.fusion.smoothing.point_cloud import Placed
from planefix.tasks import Task
from planefix.track_files import KINDS, TrackFiles
from planefix.track_options import POINTS, TrackOptions

if TYPE_CHECKING:
    from planefix.bag_output import BagOutput

_STREAMS = "nmea", "pose"


@dataclass(frozen=True)
class Request:
    paths: dict[str, Path | None] = field(default_factory=dict)  # by format
    smooth: bool = False
    cloud_spacing_m: float = 0.05
    cloud_limit_m: float = 0.3
    cloud_range_m: float = 50.0
    tell: Callable[[float], object] = float  # is given the share that is done
    take_scan: Callable[[Placed], object] | None = None
    rover_height_m: float = 0.0  # of the antenna above the point that the solutions are to be of
    track: TrackOptions = field(default_factory=TrackOptions)

    def __post_init__(self) -> None:
        if not (self.cloud_spacing_m == 0 or 0.005 <= self.cloud_spacing_m <= 100):
            raise InputError("the cloud's spacing must be 0, or from 0.005 to 100 m")
        if not (0 < self.cloud_limit_m <= math.inf and 1 < self.cloud_range_m <= math.inf):
            raise InputError("the cloud's limit must be over 0 m, and its range over 1 m")
        if not abs(self.rover_height_m) <= MOST_HEIGHT_M:
            raise InputError(f"the rover's antenna height must be within {MOST_HEIGHT_M:g} m")

    def delivery(self, task: Task) -> Delivery:
        track = self.track
        comments = pos_comments(
            task.source.base_point, self.rover_height_m, POINTS.get(track.point or "")
        )
        return Delivery(comments, track.coordinates, Columns(track.coordinates, track.is_sampled))


class _Outputs(NamedTuple):
    track: TrackFiles
    streams: dict[str, Write]  # those that the daemon would send live, by format
    bag: "BagOutput | None"
    takers: list[Callable[[Placed], object]]


def _solved(run: Task, request: Request, outputs: _Outputs, detailed: bool) -> Iterator[Result]:
    """One run's results, with the rows that were written."""
    config, kind = run.config, Interpolator if request.smooth else Predictor
    sent = [(config.output_for(name), write) for name, write in outputs.streams.items()]
    samplers, ros = outputs.track.samplers(config, kind), outputs.bag.ros if outputs.bag else None
    publisher = Publisher(config, sent, ros, samplers, kind) if sent or ros or samplers else None
    if both_ways := request.smooth or bool(outputs.takers):
        wanted = Wanted(request.smooth, outputs.takers, request.cloud_range_m, request.tell)
        found = SmoothedRun(run.source, config.settings(), wanted, publisher).results(detailed)
    else:
        found = run.source.run(config.settings(), publisher, detailed)
    for result in found:
        if outputs.bag and publisher:
            outputs.bag.add(result, publisher)
        if result.solutions and not both_ways:
            request.tell(run.source.fraction)
        yield outputs.track.add(result)
    for sampler in samplers:
        sampler.finish()
    yield from [outputs.track.add(Result([], None))] if samplers else []


def _open_cloud(task: Task, request: Request, path: Path, stack: contextlib.ExitStack) -> LasWriter:
    if not (task.source.has_lidar and task.config.fusion.mode.uses_lidar):
        raise InputError("--cloud needs a LiDAR and an IMU, and the mode rli-a or rli-ap")
    file, compress = stack.enter_context(output_file(path)), path.suffix.lower() != ".las"
    return LasWriter(
        file, compress, request.cloud_spacing_m, request.cloud_limit_m, request.track.coordinates
    )


def _open_bag(file: IO[bytes], config: Config) -> "BagOutput":
    from planefix.bag_output import BagOutput  # which is slow to load, and seldom wanted

    return BagOutput(file, config)


def _tell_share(tell: Callable[[float], object], done: int, count: int, share: float) -> None:
    tell((done + share) / count)


def results(task: Task, request: Request, detailed: bool = False) -> Iterator[Result]:
    """Writes the outputs whose formats this module knows."""
    chosen = {kind: path for kind, path in request.paths.items() if path}
    if sbet := chosen.get("sbet"):
        if str(sbet) == "-":
            raise InputError("--sbet needs a file's name, since two more are written beside it")
        chosen |= companions(sbet)
    refuse_clashes(list(chosen.values()), [*task.files, *request.track.files])
    delivery = request.delivery(task)
    with contextlib.ExitStack() as last, contextlib.ExitStack() as stack:
        cloud = _open_cloud(task, request, chosen["cloud"], last) if "cloud" in chosen else None
        files = {
            k: stack.enter_context(output_file(p))
            for k, p in chosen.items()
            if k in (*KINDS, *_STREAMS, "bag")
        }
        log_info("points", **{label.replace(" ", "_"): text for label, text in delivery.comments})
        outputs = _Outputs(
            TrackFiles(task, request.track, delivery, files, request.rover_height_m),
            {kind: files[kind].write for kind in _STREAMS if kind in files},
            bag := _open_bag(files["bag"], task.config) if "bag" in files else None,
            [take for take in (cloud.add if cloud else None, request.take_scan) if take],
        )
        for done, run in enumerate(task.runs):
            own = replace(request, tell=partial(_tell_share, request.tell, done, len(task.runs)))
            yield from _solved(run, own, outputs, detailed)
        outputs.track.close()
        if bag:
            bag.close()
        stack.close()  # so that the track is kept, even if there is no cloud
        if cloud:
            cloud.close()
            log_info(
                "cloud",
                points=cloud.points,
                epsg=cloud.epsg,
                scans=cloud.scans,
                past_the_limit=cloud.unsure_scans,
            )


def summarised(task: Task, found: Iterator[Result]) -> Iterator[Result]:
    """The same, and at their end a word on how the run went."""
    statuses: Counter[str] = Counter()
    reasons: Counter[Reason | None] = Counter()
    used_lidar = not (task.source.has_lidar and task.config.fusion.mode.uses_lidar)
    for result in found:
        for solution in result.solutions:
            statuses[solution.status.label] += 1
            reasons[solution.diagnostics.reason] += 1
            used_lidar |= solution.mode.uses_lidar
        yield result
    del reasons[None]
    if statuses and not used_lidar:
        task.source.note([Fault(Sensor.LIDAR, Notice.LIDAR_UNUSED)])
    if not statuses:
        task.source.note([Fault(Sensor.FILTER, Notice.NO_POSITION)])
    elif reasons.total() > statuses.total() / 2:
        reason = reasons.most_common(1)[0][0]
        task.source.note([Fault.of(Sensor.FILTER, Notice.MOSTLY_UNFIXED, reason=reason)])
    log_info(f"{statuses.total()} epochs", **statuses)
