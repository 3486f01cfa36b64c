"""Loading, checking and resampling images."""
