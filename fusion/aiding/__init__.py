"""The aiding sources. source.py is their protocol, and registry.py lists them."""
