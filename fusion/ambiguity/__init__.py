"""Integer estimation, validation and holding."""
