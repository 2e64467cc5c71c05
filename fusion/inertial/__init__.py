"""Strapdown navigation, alignment, and the constraints of a road vehicle."""
