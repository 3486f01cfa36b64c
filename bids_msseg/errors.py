"""The error that users are meant to read."""


class InputError(ValueError):
    """An image, table, folder or setting cannot be used. The message names it, the cause and the remedy."""


class GpuFailure(InputError):
    """A GPU could not do its work, which the CPU still can."""

    @property
    def cause(self) -> str:
        return self.args[0]

    def __str__(self) -> str:
        return f"{self.cause} Use --device cpu, or --device auto, which then falls back to the CPU."


def explain(error: Exception) -> str:
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error}. Check the free space and the permissions, then run the same command again."
    if isinstance(error, MemoryError):
        return "There was too little memory. Give the job more, or lower --nprocs."
    return f"Unexpected {type(error).__name__}: {error}. Please report it, with the traceback from the log file."
