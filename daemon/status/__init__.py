"""The state of a run, for people and for monitoring."""
