# A low-cost vehicle: a u-blox ZED-F9P, a VLP-16 with no PPS wire, an IMU that prints lines, and the
# car's CAN bus. docs/sensors.md explains each. Try this file with: planefix check --config FILE
version: 1

# Measure your own (docs/frames.md). Metres from the road under the middle of the rear axle:
# x forward, y left, z up.
mounting:
  imu: {xyz: [0.5, 0, 0.6], rpy_deg: [0, 0, 0]}     # its x forward, z up
  antenna: {xyz: [0.4, 0, 1.6]}
  lidar: {xyz: [1.2, 0, 1.9], rpy_deg: [0, 0, 0]}   # cable to the rear

rover:
  port: /dev/ttyACM0      # its own USB port; it is set up at each start, in RAM only
  rate_hz: 5

base:
  url: "ntrip://user@caster.example:2101/MOUNT"

imu:
  source: /dev/ttyUSB0    # or udp://127.0.0.1:5601; or `lidar` for an Ouster's own
  baud: 460800
  grade: consumer
  csv: {time_unit: us, accel_unit: g, gyro_unit: deg/s}   # lines of time,ax,ay,az,gx,gy,gz

lidar:
  listen: 0.0.0.0         # it broadcasts from the factory, which one address would not hear
  msop_port: 2368
  difop_port: 8308
  # For an Ouster: msop_port: 7502, difop_port: 7503, calibration_file: /etc/planefix/ouster.json

wheels:
  channel: can0           # ip link set can0 up type can bitrate 500000 listen-only on
  # dbc_file: /etc/planefix/car.dbc                  # without one, OBD-II speed answers are read
  # signals: [WHEEL_SPEED_RL, WHEEL_SPEED_RR]        # if the DBC's rear pair is not found by itself

outputs:
  - {format: nmea, to: "tcp-listen://127.0.0.1:10110", rate_hz: 10}
