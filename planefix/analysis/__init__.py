"""Scoring against a reference, and the paper's theoretical analysis (its section 6)."""
