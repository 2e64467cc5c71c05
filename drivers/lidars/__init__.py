"""LiDARs' packets, live and in packet captures."""
