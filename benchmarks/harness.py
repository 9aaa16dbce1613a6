"""Timing, memory and tables."""

import os
import platform
import re
import subprocess
import sys
import time
from pathlib import Path

import jax

import jaxcara as jc

DATA = Path(os.environ.get("JAXCARA_DATA", Path(__file__).parents[2] / "shared" / "data"))


def describe_machine():
    cpu = platform.processor()
    if (info := Path("/proc/cpuinfo")).exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        cpu = names[0].partition(": ")[2] if names else cpu
    path = "native kernels" if jc.backend_info().native else "XLA path"
    device = jax.devices()[0].device_kind
    return f"{cpu}, {os.cpu_count()} cores; JAX {jax.__version__} on {device}; {path}"


def seconds(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def compiled(function, *arguments):
    """A call of the compiled function, and the seconds it took to trace and compile."""
    elapsed, program = seconds(lambda: jax.jit(function).lower(*arguments).compile())
    return lambda: program(*arguments), elapsed


def race(*functions, rounds=5):
    """The best time and the result of each function. They take turns, so they share any noise."""
    best = [(float("inf"), None)] * len(functions)
    for _ in range(rounds):
        for i, function in enumerate(functions):
            time.sleep(0.15)  # lets the last one's idle threads stop spinning
            runs = [seconds(function)]
            while sum(elapsed for elapsed, _ in runs) < 0.2:
                runs.append(seconds(function))
            best[i] = min(best[i], *runs, key=lambda run: run[0])
    return best


def one_thread(function):
    """The function with BLAS on one thread, which is faster for a peer made of small calls."""
    import threadpoolctl  # Only the suites that have peers need it.

    controller = threadpoolctl.ThreadpoolController()

    def serial():
        with controller.limit(limits=1):
            return function()

    return serial


def peak_megabytes():
    """The most memory that this process has held."""
    if (status := Path("/proc/self/status")).exists():  # `ru_maxrss` would count the parent's too
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024 / 1e6
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def in_fresh_process(function, *arguments):
    """The numbers that a module-level function returns, when it has a process to itself."""
    call = f"{function.__name__}(*{arguments!r})"
    code = f"from {function.__module__} import *; print(*{call})"
    output = subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, check=True)
    return [float(word) for word in output.stdout.splitlines()[-1].split()]


def duration(elapsed):
    return f"{elapsed:.3g} s" if elapsed >= 1 else f"{elapsed * 1e3:.3g} ms"


def header(*names):
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    print(
        "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )
