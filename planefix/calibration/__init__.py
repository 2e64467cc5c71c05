"""Finding the mounting, units and clocks from a drive."""
