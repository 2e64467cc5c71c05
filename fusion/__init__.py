"""The estimator's mathematics. It has no I/O and no clock, and its randomness is seeded.

    measurements -> aiding/ -> filter/ -> integrity/ -> solution -> every output
                     ^   v
                    memory/

estimator.py joins these parts and is the place to start reading. docs/method.md gives the
equations. Numbers in brackets, such as (37), are equations of Li et al. 2021.

Units are SI, and angles are in radians. Time is GPS time in integer nanoseconds since 1980-01-06.
`a_from_b` rotates coordinates in frame b into frame a. The body frame has the vehicle's axes (x
forward, y left, z up) and its origin at the IMU. Vectors are (3,) and their covariances (3, 3)
unless a docstring gives another shape.
"""
