"""Wire formats and transports. Decoders take bytes; they hold no socket and read no clock."""
