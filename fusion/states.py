"""The core of the filter's state. Signals and planes borrow slots after it."""

POSITION = slice(0, 3)  # ECEF: the IMU, or the antenna while there is no attitude
VELOCITY = slice(3, 6)
ATTITUDE = slice(6, 9)  # true = rotation(error) @ estimate, in ECEF
ACCEL_BIAS = slice(9, 12)
GYRO_BIAS = slice(12, 15)
ACCEL_SCALE = slice(15, 18)
GYRO_SCALE = slice(18, 21)
IMU_DELAY = 21  # seconds by which the IMU's stamps are late
AXLE = slice(22, 24)  # pitch and yaw of the direction of travel in the body
LIDAR_ANGLES = slice(24, 27)  # true = rotation(angles) @ configured, in the body
LIDAR_DELAY = 27
PREVIOUS = slice(28, 31)  # the position at the previous epoch, for the particle filter
CORE = 31
MOTION = slice(0, 6)
IMU_ERRORS = slice(9, 22)
