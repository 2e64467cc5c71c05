"""Measurement models and pre-processing. Nothing here changes a filter's estimate."""
