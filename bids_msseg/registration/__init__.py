"""Alignment of contrast to contrast, and of the atlas to a head."""
