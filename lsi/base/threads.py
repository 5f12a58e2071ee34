"""Run small linear algebra on one thread.

NumPy, SciPy and slycot each bring a pool of BLAS threads, which spin after each call. On matrices
of a few hundred rows they only slow each other down.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

MANY_ROWS = 1000
"""From here on, a matrix gains from more threads."""

_lock, _limits, _users = threading.Lock(), ExitStack(), 0
_limited: Any = None


@contextmanager
def one_thread(*, unless: bool = False) -> Iterator[None]:
    """The limit holds for the whole process, until the last user leaves. Also a decorator."""
    global _users, _limited
    if unless:
        yield
        return
    try:
        with _lock:
            _users += 1
            pools = _pools("slycot" in sys.modules)
            if _users == 1 or pools is not _limited:
                _limits.enter_context(pools.limit(limits=1, user_api="blas"))
                _limited = pools
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limits.close()


@cache
def _pools(has_slycot: bool) -> Any:
    """Finding them is slow, so it is repeated only once slycot has been loaded."""
    import scipy.linalg  # noqa: F401  # only a library that is loaded can be limited
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
