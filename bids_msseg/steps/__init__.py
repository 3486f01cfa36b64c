"""The steps of `segment`, which carry images and the atlas to the numerical code and its answers back."""
