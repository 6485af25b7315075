"""A sign of life from a fit that takes long, which leaves logs and searches tidy."""

import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

# A fit is slow after this many seconds.
_PATIENCE = 8.0
_REFRESH = 0.5

_logger = logging.getLogger("skregime")
_logged: set[str] = set()
_lock = threading.Lock()


def _is_interactive() -> bool:
    is_terminal = getattr(sys.stderr, "isatty", bool)()
    return is_terminal or type(sys.stderr).__module__.startswith("ipykernel")


class _Watch:
    """The timer of one fit."""

    current: "_Watch | None" = None  # of the outermost fit

    def __init__(self, name: str, advice: str) -> None:
        self._name = name
        self._advice = advice
        self._start = time.monotonic()
        self.due = self._start + _PATIENCE
        self._line: tqdm | None = None

    def report(self) -> None:
        """Keep a line up to date on a screen. Elsewhere, log once for each class."""
        now = time.monotonic()
        elapsed = now - self._start
        message = f"{self._name} has been fitting for {elapsed:.0f} s. {self._advice}"
        if _is_interactive():
            self.due = now + _REFRESH
            if self._line is None:
                self._line = tqdm(bar_format="{desc}", leave=False)
            self._line.set_description_str(message)
            return
        self.due = float("inf")
        if self._name not in _logged:
            _logged.add(self._name)
            _logger.warning(message)

    def close(self) -> None:
        """Remove the line, if there is one."""
        self.due = float("inf")
        if self._line is not None:
            self._line.close()


@contextmanager
def watch_fit(name: str, advice: str, is_verbose: bool) -> Iterator[None]:
    """Time a fit, unless it is part of another, or shows a progress bar of its own."""
    with _lock:
        watch = None if _Watch.current else _Watch(name, advice)
        _Watch.current = _Watch.current or watch
    if watch and is_verbose:
        watch.close()
    try:
        yield
    finally:
        if watch:
            with _lock:
                _Watch.current = None
                watch.close()


def report_if_slow() -> None:
    """Show that the present fit is still working, if that is due."""
    if (watch := _Watch.current) and time.monotonic() > watch.due:
        with _lock:
            if time.monotonic() > watch.due:  # another thread may have come first
                watch.report()
