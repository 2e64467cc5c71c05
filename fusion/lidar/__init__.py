"""From a turn of the LiDAR to planes, and from planes to filter updates."""
