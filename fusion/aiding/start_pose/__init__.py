"""A pose that is stored, configured or handed over, from which the inertial filter starts."""
