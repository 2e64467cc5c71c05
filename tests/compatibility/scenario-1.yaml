# A drive for planefix simulate and planefix demo: once round a block, through a tunnel.
# Every key is in docs/simulator.md.
version: 1
seed: 7
latitude_deg: -33.87
longitude_deg: 151.21
wait_s: 10
route:
  - {length_m: 150, street: open}
  - {length_m: 24, speed_mps: 5, turn_deg: 90}
  - {length_m: 100, street: canyon}
  - {length_m: 24, speed_mps: 5, turn_deg: 90}
  - {length_m: 150, street: tunnel}
  - {length_m: 24, speed_mps: 5, turn_deg: 90}
  - {length_m: 100, street: alley, speed_mps: 6}
  - {length_m: 24, speed_mps: 5, turn_deg: 90}
buildings:                # beside those that line the streets
  - {centre_m: [-25, -30], size_m: [20, 15, 45], yaw_deg: 20}
constellation:
  - {system: G, planes: 6, per_plane: 5}
  - {system: E, planes: 3, per_plane: 8, radius_km: 29600, inclination_deg: 56}
errors:
  code_sigma_m: 0.5
  phase_sigma_m: 0.005
  roughness: 1
