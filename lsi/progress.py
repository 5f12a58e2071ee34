"""A progress bar for long runs. tqdm loads only if one may be shown."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 1.0  # a shorter run needs no bar


@contextmanager
def progress_bar(
    total: int | None, show: bool | None, name: str
) -> Iterator[Callable[[str], None]]:
    """A function to call after each of `total` steps, if that is known, with a remark.

    With `show` None, the bar appears in a terminal after the first second, even within a step.
    """
    if show is False or (show is None and not (sys.stderr and sys.stderr.isatty())):
        yield lambda remark: None
        return
    from tqdm import tqdm

    finished = threading.Event()
    with tqdm(total=total, desc=name, delay=0 if show else _QUIET_SECONDS, leave=False) as bar:

        def keep_time() -> None:
            while not finished.wait(_QUIET_SECONDS / 2):
                bar.miniters = 0
                bar.update(0)

        def advance(remark: str) -> None:
            bar.set_postfix_str(remark, refresh=False)
            bar.update()

        clock = threading.Thread(target=keep_time, daemon=True)
        clock.start()
        try:
            yield advance
        finally:
            finished.set()
            clock.join()
