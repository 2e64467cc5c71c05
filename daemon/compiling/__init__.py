"""Compiling kernels on the other cores, during a first start."""
