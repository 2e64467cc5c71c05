"""IMUs that are not part of a receiver or a LiDAR."""
