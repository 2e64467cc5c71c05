"""Noise figures for the kinds of IMU that the config can name."""

from planefix.fusion.settings import TACTICAL, ImuNoise

DEFAULT_GRADE = "span-cpt"
IMU_GRADES = {
    DEFAULT_GRADE: ImuNoise(150, 0.0667, 10, 20, 0.25, 1, 3000, 0.1),
    "tactical": TACTICAL,
    # A data sheet's figures do not hold on a vibrating car: these include the vibration.
    "consumer": ImuNoise(1500, 1.0, 30, 1800, 5, 200, 10_000, 20, 0.5),
}
