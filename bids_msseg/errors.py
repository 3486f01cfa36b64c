"""The error that users are meant to read."""


class InputError(ValueError):
    """An image, table, folder or setting cannot be used. The message names it, the cause and the remedy."""
