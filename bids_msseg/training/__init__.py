"""Learning the trained parts, and simulating scans."""
