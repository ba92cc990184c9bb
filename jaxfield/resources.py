"""What this process may use of its machine: cores, memory, and Colab's Drive."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from jaxfield.errors import InputError

_SYSTEM_ROOT = Path("/")
_COLAB_DRIVES = (Path("/content/drive"), Path("/content/gdrive"))


def usable_cores() -> int:
    """Return the number of CPU cores that this process can keep busy, within any container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *map(math.ceil, _cpu_quotas())])


def _cpu_quotas() -> Iterator[float]:
    """Yield each control group's quota, in cores. A group that has none says "max" or −1."""
    for group in _control_groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(ValueError, OSError):
                quota, period = map(int, " ".join((group / name).read_text() for name in names).split())
                if quota > 0:
                    yield quota / period


def host_memory() -> int:
    """Return the bytes of memory that this process may use, within any container's or batch job's limit."""
    limits = [psutil.virtual_memory().total]
    for group in _control_groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(ValueError, OSError):
                limits.append(int((group / name).read_text()))
    return min(limits)


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folders that may hold a limit on this process, in either version of Linux's control groups.

    Those of the enclosing groups count too, since SLURM sets its limits several levels up.
    """
    lines = ["0::/", f"0:{controller}:/"]
    with suppress(OSError):
        lines += (_SYSTEM_ROOT / "proc/self/cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            innermost = PurePosixPath(group.lstrip("/"))
            # Controllers that share a folder, as "cpu,cpuacct" do, usually have links to it as well.
            for name in {controllers, controllers and controller}:
                hierarchy = _SYSTEM_ROOT / "sys/fs/cgroup" / name
                yield from (hierarchy / folder for folder in (innermost, *innermost.parents))


def check_memory(needed: float, request: str, remedy: str) -> None:
    """Refuse results that would take over half of the memory, since saving copies them.

    `needed` is in bytes. `request` names what was asked for, and `remedy` is the message's last sentence.
    """
    limit = host_memory() / 2
    if needed > limit:
        raise InputError(
            f"{request} would take {needed / 1e9:,.1f} GB, and the limit is half of this machine's "
            f"memory, {limit / 1e9:,.1f} GB. {remedy}"
        )


def unmounted_drive(path: Path) -> Path | None:
    """Return the folder at which Colab mounts Google Drive, if `path` is in it and Drive isn't mounted.

    Whatever is written there then vanishes with the runtime, and stops Drive from being mounted.
    """
    for drive in _COLAB_DRIVES:
        if path.resolve().is_relative_to(drive) and not os.path.ismount(drive):
            return drive
    return None
