"""Simulated heads, for the demo, training and tests."""
