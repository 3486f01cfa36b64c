"""The error that users are meant to read."""


class InputError(ValueError):
    """An image, table, folder or setting cannot be used. The message names it, the cause and the remedy."""


def explain(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error}. Check the free space and the permissions, then run the same command again."
    if isinstance(error, MemoryError):
        return "There was too little memory. Give the job more, or lower --nprocs."
    return f"Unexpected {type(error).__name__}: {error}. Please report it, with the traceback from the log file."
