"""What users see besides results: warnings, progress bars, and how a result prints."""

import html
import inspect
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

_PASSED_OVER = ("lsi", "contextlib", "functools")  # the last two only wrap our functions


def warn(message: str) -> None:
    """Issue a `UserWarning`."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _PASSED_OVER:
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, stacklevel=level)


_QUIET_SECONDS = 1.0  # a shorter run needs no bar
_is_inner = ContextVar("is_inner", default=False)

Check = Callable[[], None]
"""Long work calls it often, and it may raise to end that work."""


def go_on() -> None:
    """Do nothing, as the `Check` that never ends the work."""


@contextmanager
def progress_bar(
    total: int | None, show: bool | None, name: str
) -> Iterator[Callable[[str], None]]:
    """Provide a function to call with a remark after each step, of `total` if that is known.

    With `show` None, the bar appears in a terminal after the first second, even within a step. Only
    the outermost call of the main thread gets one, and none does if TQDM_DISABLE is set.
    """
    is_watched = not _is_inner.get() and threading.current_thread() is threading.main_thread()
    token = _is_inner.set(True)
    bar = _Bar(total, name, 0 if show else _QUIET_SECONDS)
    try:
        is_wanted = show or (show is None and is_watched and _is_a_terminal())
        if is_wanted and sys.stderr is not None and not os.environ.get("TQDM_DISABLE"):
            bar.start()
        yield bar.advance
    finally:
        _is_inner.reset(token)
        bar.finished.set()
        if bar.ident:
            bar.join()


@contextmanager
def waiting_clock(name: str) -> Iterator[None]:
    """Show a clock during work whose steps are not known. It is also a decorator."""
    with progress_bar(None, None, name):
        yield


def _is_a_terminal() -> bool:
    with suppress(AttributeError, ValueError, OSError):  # it may be any writer, or closed
        return sys.stderr.isatty()
    return False


class _Bar(threading.Thread):
    """It redraws on a thread of its own, so that the work only has to count."""

    def __init__(self, total: int | None, name: str, delay: float) -> None:
        super().__init__(name=name, daemon=True)
        self.total = total
        self.delay = delay
        self.finished = threading.Event()
        self.count = 0
        self.remark = ""

    def advance(self, remark: str) -> None:
        self.count = self.count + 1
        self.remark = remark

    def run(self) -> None:
        """Draw the bar after the delay, and redraw it until the work has finished."""
        if self.delay and self.finished.wait(self.delay):
            return
        from tqdm import tqdm

        layout: Any = None if self.total else "{desc}: {elapsed}{postfix}"
        with tqdm(total=self.total, desc=self.name, leave=False, bar_format=layout) as bar:
            if bar.disable:  # tqdm reads its variables only once, when it loads
                return
            bar.start_t -= self.delay
            while True:
                bar.n = self.count
                bar.set_postfix_str(self.remark)
                if self.finished.wait(_QUIET_SECONDS / 4):
                    return


class Summarized:
    """A result that prints as a title and a few rows."""

    __slots__ = ()

    def _title(self) -> str:
        raise NotImplementedError

    def _summary(self) -> dict[str, str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        rows = "".join(f"\n  {key + ':':12}{value}" for key, value in self._summary().items())
        return f"<{self._title()}{rows}>"

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{key}</th><td>{html.escape(value)}</td></tr>"
            for key, value in self._summary().items()
        )
        return f"<table><caption>{html.escape(self._title())}</caption>{rows}</table>"


def format_arguments(arguments: Mapping[str, Any]) -> str:
    """Write keyword arguments as they stand in a call."""
    return ", ".join(f"{key}={value}" for key, value in arguments.items())
