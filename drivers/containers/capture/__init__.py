"""Captures: all that came into the daemon, in the order it was handled, as MCAP."""
