"""Checks of the IMU's axes, units and clock against GNSS velocities."""
