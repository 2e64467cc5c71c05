"""What outlives any one filter: the plane map and the calibration."""
