"""The RS-LiDAR-16, and packet captures of it."""
