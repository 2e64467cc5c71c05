"""Bags written by rosbags, with the point layouts of the makers' drivers."""

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from planefix.fusion.common.gpstime import SECOND

CLOUD, IMU = "sensor_msgs/msg/PointCloud2", "sensor_msgs/msg/Imu"
STORES = {1: get_typestore(Stores.ROS1_NOETIC), 2: get_typestore(Stores.ROS2_HUMBLE)}
STORES[1].register(
    get_types_from_msg("geometry_msgs/TransformStamped[] transforms", "tf2_msgs/msg/TFMessage")
)
_CODES = {"u1": 2, "u2": 4, "u4": 6, "f4": 7, "f8": 8}


def _header(types, ros, stamp_ns):
    stamp = types["builtin_interfaces/msg/Time"](*divmod(stamp_ns, SECOND))
    return types["std_msgs/msg/Header"](*[0] * (ros == 1), stamp, "sensor")


def cloud(stamp_ns, table):
    """`table` is a structured array, (width,) or (height, width)."""

    def build(ros):
        types, grid = STORES[ros].types, np.ascontiguousarray(np.atleast_2d(table))
        fields = [
            types["sensor_msgs/msg/PointField"](name, offset, _CODES[kind.str[1:]], 1)
            for name, (kind, offset) in grid.dtype.fields.items()
        ]
        big, data = grid.dtype[0].byteorder == ">", np.frombuffer(grid.tobytes(), np.uint8)
        sizes = grid.itemsize, grid.itemsize * grid.shape[1]
        return types[CLOUD](
            _header(types, ros, stamp_ns), *grid.shape, fields, big, *sizes, data, True
        )

    return CLOUD, build


def imu(stamp_ns, motion):
    def build(ros):
        types, unknown = STORES[ros].types, np.r_[-1.0, np.zeros(8)]
        force, rate = (types["geometry_msgs/msg/Vector3"](*v) for v in (motion[:3], motion[3:]))
        level = types["geometry_msgs/msg/Quaternion"](0, 0, 0, 1)
        head = _header(types, ros, stamp_ns)
        return types[IMU](head, level, unknown, rate, unknown, force, unknown)

    return IMU, build


def write_bag(path, entries, container="ros1"):
    """Entries are a topic, a time of recording and a message. The container may add a compression."""
    storage, *packing = container.split("-")
    ros = 1 if storage == "ros1" else 2
    if ros == 1:
        writer = rosbag1.Writer(path)
        writer.chunk_threshold = 1 << 16
        if packing:
            writer.set_compression(writer.CompressionFormat[packing[0].upper()])
    else:
        writer = rosbag2.Writer(
            path, version=8, storage_plugin=rosbag2.StoragePlugin[storage.upper()]
        )
        if packing:
            mode = rosbag2.CompressionMode[packing[0].upper()]
            writer.set_compression(mode, rosbag2.CompressionFormat.ZSTD)
    store, connections = STORES[ros], {}
    serialise = store.serialize_ros1 if ros == 1 else store.serialize_cdr
    with writer:
        for topic, recorded_ns, (kind, build) in entries:
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=store)
            writer.write(connections[topic], recorded_ns, serialise(build(ros), kind))
    return path


def points(xyz, dtype=(), **columns):
    table = np.zeros(xyz.shape[1:], dtype or [(name, "<f4") for name in "xyz"])
    for name, values in (dict(zip("xyz", xyz, strict=True)) | columns).items():
        table[name] = values
    return table


def as_velodyne(start_ns, scan):
    """Unorganised, in order of firing, and stamped at the turn's end."""
    xyz, offset_s, beam, _ = scan.cloud()
    order, span_s = np.argsort(offset_s), float(offset_s.max())
    layout = [*((n, "<f4") for n in ("x", "y", "z", "intensity")), ("ring", "<u2"), ("time", "<f4")]
    table = points(xyz[:, order], layout, ring=beam[order], time=offset_s[order] - span_s)
    return start_ns + round(span_s * SECOND), table


def twist(kind, stamp_ns, speed_mps):
    name = f"{'nav' if kind == 'Odometry' else 'geometry'}_msgs/msg/{kind}"

    def build(ros):
        def make(part, *fields):
            return STORES[ros].types[f"geometry_msgs/msg/{part}"](*fields)

        plain = make("Twist", make("Vector3", speed_mps, 0, 0), make("Vector3", 0, 0, 0))
        head, doubted = (
            _header(STORES[ros].types, ros, stamp_ns),
            make("TwistWithCovariance", plain, np.zeros(36)),
        )
        if kind == "Odometry":
            pose = make("Pose", make("Point", 0, 0, 0), make("Quaternion", 0, 0, 0, 1))
            return STORES[ros].types[name](
                head, "", make("PoseWithCovariance", pose, np.zeros(36)), doubted
            )
        return plain if kind == "Twist" else make(kind, head, doubted if "Cov" in kind else plain)

    return name, build
