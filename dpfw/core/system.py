"""What depends on the operating system. Each answer has a fallback."""

import os

_ASSUMED_MEMORY = 2**34  # bytes


def cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):  # Linux, where a batch system may have given us only some
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def memory() -> int:
    """Return the machine's memory in bytes."""
    try:
        return max(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), 0) or _ASSUMED_MEMORY
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf, and some systems lack these names
        pass
    try:
        import psutil

        return int(psutil.virtual_memory().total)
    except (ImportError, OSError):
        return _ASSUMED_MEMORY
