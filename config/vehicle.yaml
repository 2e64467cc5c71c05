# The paper's vehicle: a NovAtel SPAN-CPT, an RS-LiDAR-16 and an NTRIP caster.
# Every key is in docs/config.md. Try this file with: planefix check --config FILE
version: 1

# Measure your own (docs/frames.md). Metres from the road under the middle of the rear axle:
# x forward, y left, z up.
mounting:
  imu: {xyz: [0.4, 0, 0.7], rpy_deg: [0, 0, -90]}   # the case's Y arrow forward, Z up
  antenna: {xyz: [0.2, 0, 1.8]}                     # phase centre
  lidar: {xyz: [1.2, 0, 2.0], rpy_deg: [0, 0, 0]}   # cable to the rear; planefix calibrate refines it
  # baseline: {xyz: [1.1, 0, 0]}                    # to a second antenna, for a heading at rest
  # output: {xyz: [0, 0, 0]}                        # report this point instead of the antenna

imu:
  grade: span-cpt

rover:
  port: /dev/ttyUSB0      # or tcp://host:port
  baud: 460800            # set it on the receiver first (docs/setup.md)
  rate_hz: 5

base:
  # The password comes from the service's credential, PLANEFIX_NTRIP_PASSWORD, or password_file.
  url: "ntrip://user@caster.example:2101/MOUNT"
  send_gga: true          # network mounts need it; it tells the caster where you are
  # backup: {url: "ntrip://user@other.example:2101/MOUNT"}   # takes over when the first fails

lidar:
  listen: 192.168.1.102   # where the LiDAR sends from the factory
  msop_port: 6699
  difop_port: 7788

outputs:
  - {format: nmea, to: /dev/ttyUSB1, baud: 115200, rate_hz: 10}
  - {format: pose, to: "udp://127.0.0.1:5600", rate_hz: 100}
  # - {format: mavlink, to: "udp://127.0.0.1:14550"}

# ros2:                   # publishes the pose to ROS 2 (docs/ros2.md)

capture:
  quota_mb: 20000         # about ten hours with the LiDAR
  delete_old: false       # true keeps the newest instead of stopping
