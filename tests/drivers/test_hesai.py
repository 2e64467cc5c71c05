"""Hesai's real packets against an independent decoder's cloud, and its angle files."""

import numpy as np
import pytest
from scipy.spatial import cKDTree

from planefix.drivers.common.errors import InputError
from tests.support.lidars import XT32, feed, path_of, points_of, read, records


def test_hesai_equals_nebulas_cloud():
    raw = path_of(f"{XT32}_expected.pcd").read_bytes().partition(b"DATA binary\n")[2]
    theirs = np.frombuffer(raw, "<f4", 3 * 63021).reshape(-1, 3)[:, [1, 0, 2]] * [1, -1, 1]
    ours = points_of(read(path_of(XT32))[0][1:])
    assert (
        np.percentile(cKDTree(theirs).query(ours[np.linalg.norm(ours, axis=1) > 0.5])[0], 99) < 0.02
    )
    assert np.median(cKDTree(ours).query(theirs)[0]) < 0.002


@pytest.mark.parametrize(
    ("separator", "mark", "encoding", "order"),
    [(",", ".", "utf-8", 1), (";", ",", "utf-16", 1), ("\t", ".", "utf-8-sig", -1)],
)
def test_a_hesais_own_angles_are_used(separator, mark, encoding, order, tmp_path):
    rows = [["Laser id", "Elevation", "Azimuth"]]
    rows += [[str(k + 1), f"{15.5 - k}", "2.0"] for k in range(32)]
    text = "\r\n".join(separator.join(row[::order]) for row in rows)
    (tmp_path / "a.csv").write_text(text.replace(".", mark), encoding)
    configs = {}, {"lidar": {"calibration_file": tmp_path / "a.csv"}}
    nominal, own = (read(path_of(XT32), config)[0][0].cloud() for config in configs)
    for cloud in nominal, own:
        cloud.points_lidar[:] = cloud.points_lidar[:, np.lexsort([cloud.beam, cloud.offset_s])]
    (x, y, z), (u, v, w) = nominal.points_lidar, own.points_lidar
    np.testing.assert_allclose(np.angle((u + 1j * v) / (x + 1j * y), deg=True), -2, atol=0.001)
    np.testing.assert_allclose(
        np.arctan2(w, np.hypot(u, v)) - np.arctan2(z, np.hypot(x, y)), np.radians(0.5), atol=1e-5
    )


def test_a_hesais_unnamed_columns_in_another_order_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text("".join(f"{k / 100},{15 - k},{k + 1}\n" for k in range(16)))
    with pytest.raises(InputError, match="rows of channel, elevation and azimuth"):
        read(path_of(XT32), {"lidar": {"calibration_file": tmp_path / "a.csv"}})


def test_an_xt16_is_every_other_beam():
    def halved(packet):
        blocks = np.frombuffer(packet, np.uint8, 1040, 12).reshape(8, 130)
        body = np.hstack([blocks[:, :2], blocks[:, 2:].reshape(8, 32, 4)[:, ::2].reshape(8, -1)])
        return packet[:6] + b"\x10" + packet[7:12] + body.tobytes() + packet[-28:]

    half = points_of(feed(XT32, [(s, halved(p)) for s, p in records(XT32)])[0])
    assert len(half) > 50_000
    assert cKDTree(points_of(read(path_of(XT32))[0])).query(half)[0].max() < 1e-4
