"""Refuses work that cannot fit, before XLA fails on it without naming the cause."""

import contextlib
import contextvars
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from jaxcara.core.batching import with_batch_sizes
from jaxcara.core.numerics import detach

_SMALL = 2**26  # A request for fewer bytes is not worth checking against the limits.
_PROCESS = Path("/proc/self")
_GROUPS = Path("/sys/fs/cgroup")
_DEVICES = contextvars.ContextVar("devices", default=1)


@contextlib.contextmanager
def spread_over(count: int) -> Iterator[None]:
    """Declares that the buffers of a call may be split over so many devices."""
    token = _DEVICES.set(max(count, _DEVICES.get()))
    try:
        yield
    finally:
        _DEVICES.reset(token)


def require_memory(size: int, what: str, remedy: str) -> None:
    """Refuses buffers of `size` bytes in all, if the devices have no room for them."""
    if size > _SMALL and size > (available := available_memory()):
        raise ValueError(
            f"{what} would take {size / 2**30:,.1f} GiB, "
            f"but there are only {available / 2**30:,.1f} GiB. {remedy}"
        )


def require_memory_each(size: int, what: str, remedy: str, like: Any) -> None:
    """Like `require_memory`, for `size` times the length of every `vmap` that maps over `like`."""

    def check(_: None, like: Any, copies: int, members: int) -> tuple[()]:
        require_memory(members * size, what + f", {members:,} times," * (members > 1), remedy)
        return ()

    with_batch_sizes(check, None, detach(like))


def available_memory() -> float:
    """The bytes that the call's devices may still take, by the tightest limit.

    That is one device, unless the call's arrays are on a mesh. Inside `shard_map` a size is already
    that of one device's part.
    """
    mesh = jax.sharding.get_abstract_mesh()
    count = 1 if mesh.manual_axes else max(_DEVICES.get(), mesh.size)
    default = jax.default_device.value
    devices = jax.devices(getattr(default, "platform", default))
    device = next(device for device in devices if device.process_index == jax.process_index())
    statistics = (default if hasattr(default, "platform") else device).memory_stats() or {}
    if "bytes_limit" in statistics:
        return (statistics["bytes_limit"] - statistics.get("bytes_in_use", 0)) * count
    # The CPU devices of one process share its memory, so it is the processes that count.
    return max(min(_host_limits(), default=math.inf), 0) * min(count, jax.process_count())


def _host_limits() -> Iterator[float]:
    """The machine's, the container's and the process's limits, less this process's own use."""
    if not hasattr(os, "sysconf"):  # Windows
        return
    import resource

    page, mapped, resident, data = os.sysconf("SC_PAGE_SIZE"), 0, 0, 0
    with contextlib.suppress(OSError):
        pages = (_PROCESS / "statm").read_text().split()
        # These fields count the virtual pages, the resident ones, and those of data and stack.
        mapped, resident, data = (page * int(pages[i]) for i in (0, 1, 5))
    yield page * os.sysconf("SC_PHYS_PAGES") - resident
    yield from (limit - resident for limit in _group_limits())
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - used


def _group_limits() -> Iterator[int]:
    """The memory limits of this process's control groups and their ancestors, in version 1 or 2."""
    lines = []
    with contextlib.suppress(OSError):
        lines = (_PROCESS / "cgroup").read_text().splitlines()
    for group in {Path(line.split(":", 2)[-1].lstrip("/")) for line in lines} | {Path()}:
        for level in (group, *group.parents):
            for file in (level / "memory.max", "memory" / level / "memory.limit_in_bytes"):
                with contextlib.suppress(OSError, ValueError):  # it may be absent, or say "max"
                    yield int((_GROUPS / file).read_text())
