"""The named blocks of the core state. Aiding sources allocate their own states after it."""

POSITION = slice(0, 3)  # m, ECEF: of the IMU, or of the antenna while there is no attitude
VELOCITY = slice(3, 6)  # m/s, ECEF
ATTITUDE = slice(6, 9)  # rad, ECEF: true = rotation(error) @ estimate
ACCEL_BIAS = slice(9, 12)  # m/s2, body
GYRO_BIAS = slice(12, 15)  # rad/s, body
ACCEL_SCALE = slice(15, 18)  # scale factor error of each axis
GYRO_SCALE = slice(18, 21)  # likewise
IMU_DELAY = 21  # s by which the IMU's stamps are late
IMU_ANGLES = slice(22, 24)  # rad: pitch and yaw of the vehicle in the body, the IMU's misalignment
LIDAR_ANGLES = slice(24, 27)  # rad, body: true = rotation(angles) @ configured
LIDAR_DELAY = 27  # s by which the LiDAR's stamps are late
PREVIOUS_POSITION = slice(28, 31)  # m, ECEF: a clone of the antenna's, for the particle filter
ANTENNA_LEVER = slice(31, 34)  # m, body: true less configured
LIDAR_LEVER = slice(34, 37)  # m, body: true less configured
CODE_MULTIPATH = slice(37, 40)  # m, ECEF: the position error that multipath gives all pseudoranges
PHASE_MULTIPATH = slice(40, 43)  # m, ECEF: the same for the drift of float carrier phases
SWAY = slice(43, 46)  # m, ECEF: the antenna's displacement from its place on the body
SWAY_RATE = slice(46, 49)  # m/s, ECEF: likewise its velocity
CORE = 49  # the number of core states

MOTION = slice(0, 6)  # position and velocity
IMU_ERRORS = slice(9, 22)  # the biases, the scale factors and the delay
COMMON_MULTIPATH = slice(37, 43)  # both multipath blocks
