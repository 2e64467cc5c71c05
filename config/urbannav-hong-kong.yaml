# UrbanNav Hong Kong, 2021, with a receiver on the splitter. See docs/datasets.md.
# Written from the set's documentation, and never run on its bags.
version: 1

mounting:
  # The IMU's and the LiDAR's axes are x right, y forward, z up. The set does not place the rear
  # axle, so the IMU's own xyz is a guess; the other two are the published distances from it.
  imu: {xyz: [1.0, 0, 1.8], rpy_deg: [0, 0, -90]}
  lidar: {xyz: [1.0, 0, 2.08], rpy_deg: [0, 0, -90]}
  antenna: {xyz: [0.44, 0, 1.87]}    # for a receiver on a front antenna: [1.86, 0, 1.49]

imu:
  grade: consumer                    # an Xsens MTi-10
  topic: /imu/data

lidar:
  topic: /velodyne_points            # the level HDL-32E; the other two are slanted
