"""How much memory is left, so that a job too large is refused rather than killed."""

import psutil

from narm_cli.runtime import cgroups


def available_memory() -> int:
    """The bytes still to be had under the machine's, the cgroup's and `ulimit -v`'s limits."""
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available]
    if (limit := cgroups.memory_limit()) is not None:
        room.append(limit - used.rss)
    if hasattr(psutil, "RLIMIT_AS"):
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            room.append(limit - used.vms)
    return max(min(room), 0)
