"""Septentrio SBF."""
