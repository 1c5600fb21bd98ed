"""A progress bar for long work in a terminal, and silence everywhere else."""

import sys
import threading
import time
from typing import Any

DELAY = 1.5  # seconds of work before a bar appears


class Progress:
    """Counts steps inside a `with` block. Only the outermost one of the main thread is shown."""

    _shown = False

    def __init__(self, label: str, unit: str, total: int | None = None) -> None:
        self._options = {"desc": label, "unit": f" {unit}", "total": total}
        self._done = 0
        self._due: float | None = None
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        if not Progress._shown and _at_a_terminal():
            Progress._shown = True
            self._due = time.monotonic() + DELAY
        return self

    @property
    def wanted(self) -> bool:
        """Whether anything could be shown; if not, `advance` need not be called."""
        return self._due is not None

    def advance(self, steps: int = 1, note: str = "") -> None:
        """Count finished steps, and show the note beside the count."""
        self._done += steps
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(steps)
        elif self._due is not None and time.monotonic() >= self._due:
            from tqdm import tqdm

            self._bar = tqdm(**self._options, initial=self._done, postfix=note, leave=False)

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()
        if self._due is not None:
            Progress._shown = False


def _at_a_terminal() -> bool:
    """Worker threads and processes share the terminal, and must leave it to their parent."""
    processes = sys.modules.get("multiprocessing")
    if threading.current_thread() is not threading.main_thread() or (
        processes is not None and processes.parent_process() is not None
    ):
        return False
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is no stream, or it is closed
        return False
