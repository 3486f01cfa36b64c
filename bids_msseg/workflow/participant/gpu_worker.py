"""Sharing one GPU among the workers, so that it never waits for files.

One process holds the GPU, and only fits. The other workers read a participant's images, hand them over, and then write
the results and draw the report, while the GPU goes on with another participant's. Requests pass through the parent.
"""

import logging
import pickle
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, NamedTuple

from bids_msseg import runtime
from bids_msseg.errors import GpuFailure, InputError
from bids_msseg.settings import Settings
from bids_msseg.workflow.participant.workers import Worker, WorkerDied, ask_parent, parent_serves

if TYPE_CHECKING:
    from bids_msseg.result import SegmentedScan

logger = logging.getLogger(__name__)

# A fit that lacks only its settings. To be handed over, it must be a partial of a function at a module's top level.
Fitting = Callable[[Settings], "list[SegmentedScan]"]


class Fitted(NamedTuple):
    """`record` is what `<scan>_dseg.json` says about the device and the compiling."""

    results: "list[SegmentedScan]"
    record: dict[str, Any]


def fit_somewhere(fitting: Fitting, settings: Settings) -> Fitted:
    """In the GPU's worker if there is one, and otherwise here."""
    from bids_msseg.segmentation.devices import falling_back

    def attempt(settings: Settings) -> Fitted:
        if settings.device == "cpu" or not parent_serves():
            return _fit_here(fitting, settings)
        answer = pickle.loads(ask_parent(pickle.dumps((fitting, settings), pickle.HIGHEST_PROTOCOL)))
        if isinstance(answer, Exception):
            raise answer
        return answer

    return falling_back(attempt, settings)


def _fit_here(fitting: Fitting, settings: Settings) -> Fitted:
    from bids_msseg.compilation.jit import forget_executables, loading_ahead, signatures_in_use, watch_compilation

    first, device = not signatures_in_use(), runtime.jax_device(settings.device)
    # Many sizes of image pile up executables.
    if not first and runtime.release_memory():
        forget_executables()
    with loading_ahead(device) if first else nullcontext(), watch_compilation() as compilation:
        results = fitting(settings)
    seconds, misses = round(compilation.seconds, 2), compilation.cache_misses
    return Fitted(results, {"Device": device.device_kind, "CompileSeconds": seconds, "CompilationCacheMisses": misses})


class GpuWorker(Worker):
    """The process that holds the GPU. It serves one request at a time."""

    def __init__(self, cores: int) -> None:
        super().__init__(cores)
        self._turn = threading.Lock()

    def serve(self, request: bytes) -> bytes:
        with self._turn:
            try:
                (answer,) = self.run(_answer, request)
            except WorkerDied as error:
                return pickle.dumps(GpuFailure(f"The GPU's worker ended. {error}"))
            return answer


def _answer(request: bytes) -> Iterator[bytes]:
    try:
        answer: Fitted | Exception = _fit_here(*pickle.loads(request))
    except Exception as error:
        logger.debug("%s", traceback.format_exc().rstrip())
        # Not every error can be pickled.
        plain = isinstance(error, InputError | OSError | MemoryError)
        answer = error if plain else RuntimeError(f"{type(error).__name__}: {error}")
    yield pickle.dumps(answer, pickle.HIGHEST_PROTOCOL)
