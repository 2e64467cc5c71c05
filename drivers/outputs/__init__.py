"""The formats in which positions leave."""
