"""How much memory this process may use."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil
import torch


def memory_of(device: torch.device) -> float:
    """In bytes. On the CPU it is the least of the machine's, any container's, and what ``ulimit -v`` leaves."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limit = _installed()
    with suppress(ImportError):  # Windows has no such limit
        import resource

        most = resource.getrlimit(resource.RLIMIT_AS)[0]
        if most != resource.RLIM_INFINITY:
            limit = min(limit, max(most - psutil.Process().memory_info().vms, 0))
    return limit


@cache
def _installed() -> float:
    return min([psutil.virtual_memory().total, *cgroup_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))])


def cgroup_limits(membership: Path, root: Path) -> Iterator[int]:
    """Of this process's group and each one above it, in version 1 or 2."""
    lines = membership.read_text().splitlines() if membership.exists() else []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers or "memory" in controllers.split(","):
            own = Path(group.lstrip("/"))
            for folder in own, *own.parents:
                file = (
                    root / "memory" / folder / "memory.limit_in_bytes" if controllers else root / folder / "memory.max"
                )
                with suppress(OSError, ValueError):  # no such group is mounted, or it has no limit
                    yield int(file.read_text())
