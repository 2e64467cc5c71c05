"""Wheel speed, from a CAN bus and from files."""
