"""A recorded source in both directions, a stretch at a time."""
