"""Group models and evaluation measures."""
