"""The mathematics. No I/O, no clock, seeded randomness.

Conventions: SI units and radians; time is GPS time in integer nanoseconds since 1980-01-06;
`a_from_b` rotates coordinates in frame b into frame a. The body frame has the vehicle's axes
(x forward, y left, z up) and its origin at the IMU.
"""
