"""Refuse work that would not fit in memory, before anything large is allocated."""

import contextlib
import os
import sys
from pathlib import Path

from lsi.errors import TooLargeError

EXPORT_COPIES = 4
"""How many times a dense system is held on its way into python-control."""

_WORTH_ASKING = 5e7  # bytes; less is not worth the calls to the operating system
_UNKNOWN = 16e9  # where the operating system does not tell
_HEADROOM = 0.9  # of what is free, since the estimates are rough


def require_memory(floats: float, work: str, way_out: str) -> None:
    """Raise `TooLargeError` unless `work`, which holds so many `floats` at once, fits."""
    if (needed := 8 * floats) > _WORTH_ASKING and needed > (free := free_memory()):
        raise TooLargeError(
            f"{work} needs about {gigabytes(needed)}, above the limit of {gigabytes(free)} that is "
            f"free; {way_out}"
        )


def gigabytes(size: float) -> str:
    return f"{min(size, sys.float_info.max) / 10**9:.3g} GB"


def free_memory() -> float:
    """The bytes that this process may still take: by its machine, container and own caps."""
    free = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        free.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, KeyError):
        free.append(_kilobytes("/proc/meminfo")["MemAvailable"])
    with contextlib.suppress(OSError, ValueError, KeyError):
        limit = int(Path("/sys/fs/cgroup/memory.max").read_text())
        free.append(limit - _kilobytes("/proc/self/status")["VmRSS"])
    with contextlib.suppress(ImportError, OSError, KeyError):
        import resource

        used = _kilobytes("/proc/self/status")
        for cap, key in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (limit := resource.getrlimit(cap)[0]) != resource.RLIM_INFINITY:
                free.append(limit - used[key])
    return _HEADROOM * max(min(free, default=_UNKNOWN), 0)


def _kilobytes(path: str) -> dict[str, int]:
    """The lines of a Linux table that are in kB, in bytes."""
    rows = (line.split() for line in Path(path).read_text().splitlines())
    return {row[0].rstrip(":"): 1024 * int(row[1]) for row in rows if row[-1:] == ["kB"]}
