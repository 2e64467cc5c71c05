"""The read-only status page, and the drawing code that it shares with the report."""
