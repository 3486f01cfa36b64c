"""Compiling functions with JAX, and keeping them for later runs."""
