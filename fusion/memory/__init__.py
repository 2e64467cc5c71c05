"""What outlives any one filter: the maps, the calibration, and what is stored between runs."""
