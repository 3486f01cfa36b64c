"""Learning the trained parts."""
