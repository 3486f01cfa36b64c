"""Announcing and timing the stages."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager


class Stopwatch:
    def __init__(self, on_stage: Callable[[str], None] | None) -> None:
        self.on_stage = on_stage
        self.seconds: dict[str, float] = {}

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        if self.on_stage:
            self.on_stage(stage)
        start = time.perf_counter()
        yield
        self.seconds[stage] = self.seconds.get(stage, 0) + time.perf_counter() - start

    def plus(self, later: Mapping[str, float]) -> dict[str, float]:
        """Each stage's seconds here, and in another stopwatch."""
        return {stage: self.seconds.get(stage, 0) + later.get(stage, 0) for stage in (*self.seconds, *later)}
