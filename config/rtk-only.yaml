# RTK alone: any receiver that sends RTCM 3 MSM or NovAtel range logs, and a caster.
# The ephemerides must come from one of the two.
version: 1

fusion:
  mode: r

rover:
  port: /dev/ttyACM0
  baud: 115200
  send_commands: false    # the LOG commands are for NovAtel receivers

base:
  url: "ntrip://user@caster.example:2101/MOUNT"   # password: PLANEFIX_NTRIP_PASSWORD

# geoid_file: /usr/share/proj/egm96_15.gtx        # sea-level heights; Debian's proj-data has it

# Without an IMU, a moving vehicle is fixed only near each epoch: run the receiver at 10 Hz.
outputs:
  - {format: nmea, to: "tcp-listen://127.0.0.1:10110", rate_hz: 10}
