"""Progress on a terminal."""

import logging

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TaskID, TextColumn, TimeElapsedColumn

_STYLES = {logging.DEBUG: "dim", logging.WARNING: "yellow", logging.ERROR: "red"}


class ProgressHandler(logging.Handler):
    """Prints messages above a live line for each scan under way.

    It follows three extras of a log record: `total` starts a run of that many scans, `stage` names what `scan` is
    doing, and `finished` ends `scan`.
    """

    def __init__(self) -> None:
        super().__init__()
        columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
        self._progress = Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4)
        self._lines: dict[str | None, TaskID] = {}
        self._done = self._total = 0

    def emit(self, record: logging.LogRecord) -> None:
        extras = vars(record)
        if "stage" in extras:
            self._show(extras["scan"], record.getMessage())
            return
        style = _STYLES.get(record.levelno)
        self._progress.console.print(self.format(record), style=style, markup=False, highlight=False, soft_wrap=True)
        if "total" in extras:
            self._done, self._total = 0, extras["total"]
            self._progress.start()
        elif "finished" in extras:
            self._done += 1
            self._hide(extras["scan"])
        else:
            return
        if self._done < self._total:
            self._show(None, f"{self._done} of {self._total} scans done")
        else:
            self._hide(None)
            self._progress.stop()

    def close(self) -> None:
        if self._progress.live.is_started:
            self._progress.stop()
        super().close()

    def _show(self, scan: str | None, text: str) -> None:
        if scan not in self._lines:
            self._lines[scan] = self._progress.add_task(text, total=None)
        self._progress.update(self._lines[scan], description=text, refresh=True)

    def _hide(self, scan: str | None) -> None:
        if scan in self._lines:
            self._progress.remove_task(self._lines.pop(scan))
