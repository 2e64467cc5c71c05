"""The running service: its sensors, its worker process and its supervision."""
