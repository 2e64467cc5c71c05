"""Stochastic models of GNSS errors, and the filter states that carry them."""
