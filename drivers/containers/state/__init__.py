"""The store: what a vehicle keeps from one run to the next. docs/formats.md describes it."""
