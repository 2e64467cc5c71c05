# The PPC data set's Tokyo runs, with Nagoya's values in the comments. See docs/datasets.md.
# Written from the set's documentation, and never run on its files.
version: 1

mounting:
  # The set does not place the rear axle, so the IMU's own xyz is a guess. Its z reads +9.8 at rest,
  # so it is up; if the log says that gravity is not along z, use [180, 0, 0].
  imu: {xyz: [0.5, 0, 1.0], rpy_deg: [0, 0, 0]}
  antenna: {xyz: [0.81, 0, 1.55]}    # Nagoya: [1.093, 0.67, 2.216]

imu:
  grade: consumer
  csv: {time: 1, accel: [3, 4, 5], gyro: [6, 7, 8], gyro_unit: deg/s}

gnss:
  base_ecef: [-3961905.0275, 3348993.7526, 3698211.7831]    # Nagoya: [-3817680.7301, 3562839.5234, 3650159.2418]
  base_antenna: ADVNULLANTENNA       # those are phase centres, so no model is wanted
