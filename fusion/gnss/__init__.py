"""Orbits, signal tracking, and the code, Doppler and carrier updates."""
