"""Drives made up from a scenario, as the bytes that the sensors would send."""
