"""A ROS 2 node made of Cyclone DDS entities. Messages pass through it as CDR."""

import contextlib
import functools
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from cyclonedds import builtin, core, domain, idl, pub, sub, topic, util
from cyclonedds.idl import types
from cyclonedds.qos import Policy, Qos

from planefix.drivers.ros2.definitions import typestore
from planefix.drivers.ros2.pose_topics.topics import TF_STATIC

_GRAPH_KIND = "rmw_dds_common/msg/ParticipantEntitiesInfo"
_PRIMITIVES = {"bool": bool, "string": str, "byte": types.byte, "char": types.uint8}
_PUBLISHED_DEPTH = 10  # ROS's default; a slow subscriber loses the oldest
_READ_DEPTH = 200  # an IMU's samples in a tenth of a second, at most
_CLOUD_DEPTH = 3  # an older cloud is too late to fuse
_BLOCKING = util.duration(milliseconds=2)
# Cyclone refuses the type objects of Fast DDS 3, whose vendor number is 1.15. A node that starts
# later announces itself only by multicast, so on loopback this one must keep calling.
_CONFIG = """<CycloneDDS><Domain id="any">
<General><Interfaces><NetworkInterface name="{interface}"/></Interfaces>
<AllowMulticast>{multicast}</AllowMulticast></General>
<Discovery><ParticipantIndex>auto</ParticipantIndex><SPDPInterval>1s</SPDPInterval>
<MaxAutoParticipantIndex>119</MaxAutoParticipantIndex><Peers>{peers}</Peers></Discovery>
<Compatibility><IgnoreTypeInformation>1.15</IgnoreTypeInformation></Compatibility>
<Internal><SocketReceiveBufferSize max="16MiB"/></Internal>
<Tracing><Verbosity>severe</Verbosity><OutputFile>stderr</OutputFile></Tracing>
</Domain></CycloneDDS>"""


class Publication(NamedTuple):
    topic: str
    kind: str


def _dds_name(kind: str) -> str:
    package, _, name = kind.split("/")
    return f"{package}::msg::dds_::{name}_"


def _field_type(description: Any) -> Any:
    node, detail = description
    if node.name == "BASE":
        return _PRIMITIVES.get(detail[0]) or getattr(types, detail[0])
    if node.name == "NAME":
        return _struct(detail)
    if node.name == "ARRAY":
        return types.array[_field_type(detail[0]), detail[1]]
    return types.sequence[_field_type(detail[0])]


class _Raw(idl.IdlStruct):  # type: ignore[misc]
    cdr_bytes = b""

    def serialize(self, *_: object, **__: object) -> bytes:
        return self.cdr_bytes

    @classmethod
    def deserialize(cls, data: bytes, *_: object, **__: object) -> "_Raw":
        sample = object.__new__(cls)
        sample.cdr_bytes = data
        return sample


@functools.cache
def _struct(kind: str) -> Any:
    """With the true fields, since a peer may compare types."""
    fields = {name: _field_type(own) for name, own in typestore().fielddefs[kind][1]}
    name = kind.rpartition("/")[2]
    return idl.make_idl_struct(name, _dds_name(kind), fields, bases=(_Raw,))


def _qos(kind: str, *policies: Any) -> Any:
    hashed = Policy.Userdata(f"typehash={typestore().hash_rihs01(kind)};".encode())
    plain_cdr = Policy.DataRepresentation(use_cdrv0_representation=True)
    return Qos(hashed, plain_cdr, *policies)


def _latched(depth: int) -> list[Any]:
    history = Policy.History.KeepLast(depth)
    return [Policy.Reliability.Reliable(_BLOCKING), Policy.Durability.TransientLocal, history]


def _open_sockets() -> set[int]:
    return {int(entry.name) for entry in Path("/proc/self/fd").iterdir() if entry.is_socket()}


def _confine_to_loopback(descriptors: set[int]) -> None:
    """Cyclone listens on every address, whichever interface it is given. Bind its sockets to `lo`."""
    for descriptor in descriptors:
        with contextlib.suppress(OSError):  # a kernel before 5.7 lets only root do it
            with socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_DGRAM) as own:
                if own.getsockopt(socket.SOL_SOCKET, socket.SO_TYPE) == socket.SOCK_DGRAM:
                    own.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"lo")


class Node:
    """Raises cyclonedds's DDSException if the network cannot be used."""

    def __init__(self, name: str, domain_id: int, interface: str, peers: list[str]) -> None:
        local, before = interface == "lo", _open_sockets()
        addresses = "".join(
            f'<Peer address="{peer}" PruneDelay="inf"/>' for peer in ["127.0.0.1"] * local + peers
        )
        multicast = "false" if local else "default"
        settings = _CONFIG.format(interface=interface, multicast=multicast, peers=addresses)
        self._name, self._domain = name, domain.Domain(domain_id, settings)
        self._participant = domain.DomainParticipant(domain_id, Qos(Policy.Userdata(b"enclave=/;")))
        if local:
            _confine_to_loopback(_open_sockets() - before)
        self._waitset = core.WaitSet(self._participant)
        self._writers: dict[str, tuple[Any, Any]] = {}  # each with a sample to fill
        self._readers: dict[Publication, Any] = {}
        self._conditions: list[Any] = []
        self._publications: dict[int, Publication] = {}
        self._discovery = self._watched(
            builtin.BuiltinDataReader(self._participant, builtin.BuiltinTopicDcpsPublication)
        )
        self._graph = self._writer("ros_discovery_info", _GRAPH_KIND, _latched(1))
        self._announce()

    def _watched(self, reader: Any) -> Any:
        states = core.SampleState.Any | core.ViewState.Any | core.InstanceState.Any
        self._conditions.append(core.ReadCondition(reader, states))
        self._waitset.attach(self._conditions[-1])
        return reader

    def _writer(self, name: str, kind: str, policies: list[Any]) -> tuple[Any, Any]:
        own = topic.Topic(self._participant, name, _struct(kind))
        writer = pub.DataWriter(self._participant, own, _qos(kind, *policies))
        return writer, _struct(kind).deserialize(b"")

    def _announce(self) -> None:
        """Lists the node, with its readers and writers, in the ROS graph."""
        kinds = typestore().types

        def identity(entity: Any) -> Any:
            return kinds["rmw_dds_common/msg/Gid"](np.frombuffer(entity.guid.bytes, np.uint8))

        readers = [identity(reader) for reader in self._readers.values()]
        writers = [identity(writer) for writer, _ in self._writers.values()]
        node = kinds["rmw_dds_common/msg/NodeEntitiesInfo"]("/", self._name, readers, writers)
        info = kinds[_GRAPH_KIND](identity(self._participant), [node])
        writer, sample = self._graph
        sample.cdr_bytes = bytes(typestore().serialize_cdr(info, _GRAPH_KIND))
        writer.write(sample)

    def advertise(self, name: str, kind: str) -> None:
        """Reliable, since a default subscriber matches nothing less."""
        usual = [Policy.Reliability.Reliable(_BLOCKING), Policy.History.KeepLast(_PUBLISHED_DEPTH)]
        policies = _latched(1) if name == TF_STATIC else usual
        self._writers[name] = self._writer(f"rt{name}", kind, policies)
        self._announce()

    def publish(self, name: str, data: bytes) -> None:
        writer, sample = self._writers[name]
        sample.cdr_bytes = data
        try:
            writer.write(sample)
        except core.DDSException as error:
            if error.code != error.DDS_RETCODE_TIMEOUT:  # else a subscriber is slow, and loses it
                raise

    def subscribe(self, wanted: Publication) -> None:
        """Best-effort, which matches every publisher and slows none."""
        if wanted in self._readers:
            return
        depth = _CLOUD_DEPTH if wanted.kind.endswith("PointCloud2") else _READ_DEPTH
        usual = [Policy.Reliability.BestEffort, Policy.History.KeepLast(depth)]
        policies = _latched(_READ_DEPTH) if wanted.topic == TF_STATIC else usual
        own = topic.Topic(self._participant, f"rt{wanted.topic}", _struct(wanted.kind))
        qos = _qos(wanted.kind, Policy.IgnoreLocal.Participant, *policies)
        self._readers[wanted] = self._watched(sub.DataReader(self._participant, own, qos))
        self._announce()

    def wait(self, seconds: float) -> None:
        self._waitset.wait(util.duration(seconds=seconds))

    def publications(self) -> set[Publication]:
        """Those of the other nodes."""
        for sample in self._discovery.take(N=64):
            handle = sample.sample_info.instance_handle
            if sample.sample_info.instance_state != core.InstanceState.Alive:
                self._publications.pop(handle, None)
            elif (
                sample.participant_key != self._participant.guid and sample.topic_name[:3] == "rt/"
            ):
                kind = (
                    sample.type_name.replace("::dds_::", "/").replace("::", "/").removesuffix("_")
                )
                self._publications[handle] = Publication(sample.topic_name[2:], kind)
        return set(self._publications.values())

    def take(self) -> Iterator[tuple[Publication, bytes]]:
        for source, reader in self._readers.items():
            for sample in reader.take(N=16):
                if isinstance(sample, _Raw):
                    yield source, sample.cdr_bytes
