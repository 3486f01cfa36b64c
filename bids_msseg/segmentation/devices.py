"""Computing on the chosen device, and what happens when a GPU fails.

A GPU's sums have no fixed order, so its runs do not repeat bit for bit.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar

import jax

from bids_msseg import runtime
from bids_msseg.errors import GpuFailure
from bids_msseg.settings import Settings

Result = TypeVar("Result")
logger = logging.getLogger(__name__)


@contextmanager
def computing(settings: Settings) -> Iterator[None]:
    """Full float32 on the chosen device. A GPU would otherwise multiply in TF32, too coarse for the moments."""
    device = runtime.jax_device(settings.device)
    try:
        with jax.default_device(device), jax.default_matmul_precision("highest"), jax.enable_x64(False):
            yield
    except jax.errors.JaxRuntimeError as error:
        if not runtime.is_gpu(device):
            raise
        if "RESOURCE_EXHAUSTED" in str(error):
            raise GpuFailure("The GPU ran out of memory.") from error
        raise GpuFailure(f"The GPU could not compile or run a step ({str(error).splitlines()[0]}).") from error


def on_the_cpu(settings: Settings) -> Settings:
    """For the short steps that follow a fit. A GPU is then free for the next one, and cannot fail them."""
    return replace(settings, device="cpu")


def falling_back(compute: Callable[[Settings], Result], settings: Settings) -> Result:
    """`compute(settings)`. If a GPU that nobody asked for by name fails, it is done again on the CPU."""
    try:
        return compute(settings)
    except GpuFailure as failure:
        if settings.device != "auto":
            raise
        logger.debug("%s", failure.__cause__)
        logger.warning("%s The CPU takes over this scan. Use --device cpu to go straight to it.", failure.cause)
    # Outside the handler, since the error's frames hold on to the GPU's arrays.
    return compute(on_the_cpu(settings))
