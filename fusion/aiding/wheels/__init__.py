"""Wheel speed as an aiding source. source.py holds its life cycle."""
