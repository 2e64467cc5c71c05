"""Draws the planes found in the three real clouds: python -m benchmarks.pictures FILE.png"""

import sys

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.clouds import CLOUDS
from planefix.fusion.sensors.lidar.cells import CELL_COLUMNS
from planefix.fusion.sensors.lidar.planes import extract_planes


def main(path: str) -> None:
    figure, panels = plt.subplots(1, len(CLOUDS), figsize=(18, 6.5), layout="constrained")
    for panel, (name, load) in zip(panels, CLOUDS.items(), strict=True):
        points, range_m = (image := load())[:2]
        planes, owner = extract_planes(image, np.zeros(3), 0, np.eye(3))
        labels = np.repeat(owner.reshape(len(range_m), -1), CELL_COLUMNS, axis=1)
        x, y, _ = points[:, :, : labels.shape[1]]
        panel.scatter(x[labels <= 0], y[labels <= 0], 1, "0.8")
        for number, plane in enumerate(planes, 1):
            colour = f"C{number % 7 + 3}" if not plane["kind"] else ("g", "lime")[number % 2]
            panel.scatter(
                x[labels == number], y[labels == number], 1 if plane["kind"] else 5, colour
            )
        reach = min(np.percentile(range_m, 99), 40)
        title = f"{name}: {np.count_nonzero(planes['kind'])} tiles (green) of {len(planes)} planes"
        panel.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect=1, title=title)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main(sys.argv[1])
