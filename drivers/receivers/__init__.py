"""GNSS receivers and their formats, one folder for each."""
