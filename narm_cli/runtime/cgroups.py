"""Limits that a scheduler or a container has put on this process, by cgroups v1 or v2."""

from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")


def cpu_quota() -> float | None:
    """How many cores' worth of time the process may use, or None without a quota."""
    quotas = []
    for group in _groups("cpu"):
        match _numbers(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period] if period > 0:
                quotas.append(quota / period)
    return min(quotas, default=None)


def memory_limit() -> int | None:
    """How many bytes the process's group may hold, or None without a limit."""
    files = ("memory.max", "memory.limit_in_bytes")
    return min((n for group in _groups("memory") for n in _numbers(group, *files)), default=None)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the process's group and its ancestors, whose limits all apply."""
    for line in _text(_MEMBERSHIP).splitlines():
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            for mount in _mounts(controller) if controllers else [_MOUNT]:
                yield from (mount / part for part in (group, *group.parents))


def _mounts(controller: str) -> list[Path]:
    """Where v1 has the controller. A folder may name several, in another order than the kernel."""
    return [folder for folder in _MOUNT.glob("*") if controller in folder.name.split(",")]


def _numbers(group: Path, *files: str) -> list[int]:
    """The numbers in those of `files` that exist. "max" and -1, for no limit, are left out."""
    return [int(word) for name in files for word in _text(group / name).split() if word.isdigit()]


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
