"""Orbits, the atmosphere, the base station, and observed-minus-computed residuals."""
