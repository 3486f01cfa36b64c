"""The public Python interface. It gives what the commands give, through the same code."""
