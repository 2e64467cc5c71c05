"""NovAtel binary logs, as the SPAN-CPT sends them."""
