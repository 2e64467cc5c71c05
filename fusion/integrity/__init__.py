"""Fault detection and exclusion by a bank of sub-filters, and the published status and bound."""
