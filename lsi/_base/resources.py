"""Keep a computation within the memory that is free, and small linear algebra on one thread.

NumPy, SciPy and slycot each bring a pool of BLAS threads, which spin after each call. On matrices
of a few hundred rows they only slow each other down.
"""

import contextlib
import itertools
import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from lsi._base.arguments import Array
from lsi.errors import TooLargeError

EXPORT_COPIES = 4
"""How many times a dense system is held on its way into python-control."""

ENTRIES_AT_ONCE = 250_000
"""The size of a batch of small matrices. It stays in the cache, and Ctrl-C need not wait long."""

MANY_ENTRIES_AT_ONCE = 2_000_000
"""The size of a batch for which long products of matrices matter more than the cache."""

_WORK_COPIES = 8  # floats that the work on a batch holds for each entry
_LEAST_CHECKED_BYTES = 5e7  # less is not worth the calls to the operating system
_ASSUMED_FREE_BYTES = 16e9  # where the operating system does not tell
_CGROUP_FILES = [  # of version 2 and version 1
    ("/sys/fs/cgroup", "memory.max"),
    ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
]
_USABLE_SHARE = 0.9  # of what is free, since the estimates are rough


def require_memory(floats: float, work: str, way_out: str) -> None:
    """Raise `TooLargeError` unless `work`, which holds so many `floats` at once, fits."""
    needed = 8 * floats
    if needed > _LEAST_CHECKED_BYTES and needed > (free := free_memory()):
        raise TooLargeError(
            f"{work} needs about {gigabytes(needed)}, above the limit of {gigabytes(free)} that is "
            f"free; {way_out}"
        )


def batches(items: Array, entries: float, most: float = ENTRIES_AT_ONCE) -> list[Array]:
    """Split the `items` into batches of at most so many entries, where each item has `entries`.

    A batch has at least one item. If even that does not fit in memory, the work is refused.
    """
    require_memory(_WORK_COPIES * entries, "one step of this work", "use fewer states or taps")
    count = min(len(items), math.ceil(len(items) * max(entries, 1) / most))
    if count <= 1:
        return [items] if count else []
    return np.array_split(items, count)


def gigabytes(size: float) -> str:
    return f"{min(size, sys.float_info.max) / 10**9:.3g} GB"


def free_memory() -> float:
    """Return the bytes that this process may still take: by its machine, container and own caps."""
    free = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        free.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, KeyError):
        free.append(_kilobytes("/proc/meminfo")["MemAvailable"])
    with contextlib.suppress(OSError, ValueError, KeyError):
        resident = _kilobytes("/proc/self/status")["VmRSS"]
        free += [limit - resident for limit in _container_limits()]
    with contextlib.suppress(ImportError, OSError, KeyError):
        import resource

        used = _kilobytes("/proc/self/status")
        for cap, key in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            limit = resource.getrlimit(cap)[0]
            if limit != resource.RLIM_INFINITY:
                free.append(limit - used[key])
    return _USABLE_SHARE * max(min(free, default=_ASSUMED_FREE_BYTES), 0)


def _container_limits() -> list[int]:
    """Return the memory limits of this process's control group and of those above it.

    Both versions of Linux's control groups are read.
    """
    groups = {"/"}
    limits = []
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups |= {group, *map(str, PurePosixPath(group).parents)}
    for group, (folder, name) in itertools.product(groups, _CGROUP_FILES):
        with contextlib.suppress(OSError, ValueError):  # most are absent, or read "max"
            limits.append(int(Path(folder + group, name).read_text()))
    return limits


def _kilobytes(path: str) -> dict[str, int]:
    """Read the lines of a Linux table that are in kB, and return them in bytes."""
    rows = (line.split() for line in Path(path).read_text().splitlines())
    return {row[0].rstrip(":"): 1024 * int(row[1]) for row in rows if row[-1:] == ["kB"]}


MANY_ROWS = 1000
"""From here on, a matrix gains from more threads."""

_lock = threading.Lock()
_limits = ExitStack()
_users = 0
_limited: Any = None


@contextmanager
def one_thread(*, unless: bool = False) -> Iterator[None]:
    """Limit the linear algebra libraries to one thread.

    The limit holds for the whole process, until the last user leaves. This is also a decorator.
    """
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
    """Find the libraries' thread pools.

    Finding them is slow, so it is repeated only once slycot has been loaded.
    """
    import scipy.linalg  # noqa: F401  # only a library that is loaded can be limited
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
