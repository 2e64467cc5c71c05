"""What the formats of broadcast ephemerides have in common."""

# The elements that satellites send in half turns
SEMICIRCLES = ("delta_n", "m0", "node", "i0", "perigee", "node_rate", "i_rate")
