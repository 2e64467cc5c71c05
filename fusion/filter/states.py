"""The core of the filter's state. Signals and planes borrow slots after it."""

POSITION = slice(0, 3)  # ECEF: the IMU, or the antenna while there is no attitude
VELOCITY = slice(3, 6)
ATTITUDE = slice(6, 9)  # true = rotation(error) @ estimate, in ECEF
ACCEL_BIAS = slice(9, 12)
GYRO_BIAS = slice(12, 15)
ACCEL_SCALE = slice(15, 18)
GYRO_SCALE = slice(18, 21)
IMU_DELAY = 21  # seconds by which the IMU's stamps are late
AXLE = slice(22, 24)  # pitch and yaw of the vehicle in the body: the IMU's small mounting angles
LIDAR_ANGLES = slice(24, 27)  # true = rotation(angles) @ configured, in the body
LIDAR_DELAY = 27
PREVIOUS = slice(28, 31)  # the antenna at the previous epoch, for the particle filter
ANTENNA_LEVER = slice(31, 34)  # true less configured, in the body
LIDAR_LEVER = slice(34, 37)
CODE_BIAS = slice(37, 40)  # ECEF: where the codes put the antenna, less where it is
PHASE_DRIFT = slice(40, 43)  # the same, for where the drift of float phases puts it
CORE = 43
FLOORS = slice(37, 43)
MOTION = slice(0, 6)
IMU_ERRORS = slice(9, 22)
