"""The decoders' protocol, framing, checksums, clocks, and the types of faults and errors."""
