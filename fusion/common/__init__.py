"""Frames, time, signal numbering and the other definitions that every layer uses."""
