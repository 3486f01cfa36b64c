"""Fetching, converting and loading the trained parts."""
