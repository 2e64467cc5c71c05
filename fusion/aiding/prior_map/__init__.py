"""The lasting map as an aiding source."""
