"""`segment` and its steps, which carry images and the atlas to the numerical code and its answers back."""
