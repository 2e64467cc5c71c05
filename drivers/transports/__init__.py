"""Serial ports, TCP, UDP and NTRIP, on asyncio."""
