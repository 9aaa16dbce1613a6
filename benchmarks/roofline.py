"""What one kernel would cost a Tesla T4: the longest of its launch, traffic and arithmetic.

The two rates are from the data sheet, and the two latencies are assumed. Caches, occupancy and
CUDA graphs are ignored.
"""

import math
import re

LAUNCH, WAIT = 4e-6, 10e-6  # seconds
BYTES, OPERATIONS = 320e9, 4e12  # a second, where a multiply-add is one operation

_FIELDS = {
    "cuda_compute_capability": "{major: 7 minor: 5}",
    "core_count": 40,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.59,
    "memory_bandwidth": int(BYTES),
    "device_memory_size": 15 * 2**30,
    "l2_cache_size": 4 * 2**20,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 2**16,
    "shared_memory_per_core": 2**16,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
TARGET = (
    'platform_name: "CUDA" device_description_str: "Tesla T4" dnn_version_info {major: 9 minor: 10}'
    f" gpu_device_info {{{' '.join(f'{name}: {value}' for name, value in _FIELDS.items())}}}"
)
"""The device, as XLA's compiler wants it described."""

NO_KERNEL = {"bitcast", "constant", "get-tuple-element", "opt-barrier", "parameter", "tuple"}
_READS_PART = {"dynamic-slice", "gather", "slice"}
_UPDATE_INPUT = {"dynamic-update-slice": 1, "scatter": -1}  # these write that input in place
_MOVES = {"broadcast", "dynamic-update-slice", "iota", "reshape", "transpose"}


def launches_and_seconds(kernel):
    """For an instruction that runs on the device."""
    launches = 1
    if kernel.opcode == "fusion":
        (parts,) = kernel.called("calls")
        operations, moved = sum(map(_operations, parts)), _read(parts) + _written(parts[-1])
    else:  # a library call's later results are its workspace
        operations = _operations(kernel)
        moved = kernel.results[0].bytes + sum(x.bytes for x in kernel.inputs)
        if per_row := _launches_per_row(kernel):
            rows = min(kernel.inputs[0].results[0].shape[-2:])
            launches, operations = math.ceil(per_row * rows), operations * rows * max(per_row, 0.5)
    return launches, max(launches * LAUNCH, moved / BYTES, operations / OPERATIONS)


def _launches_per_row(kernel):
    """A factorisation is a chain of kernels inside one call."""
    target = (kernel.find(r'custom_call_target="(.*?)"') or "").lower()
    if re.search("syev|gesvd", target):
        return 4
    return 1 / 8 if re.search("potrf|getrf|geqrf|orgqr|trsm|triangular", target) else 0


def _operations(x):
    if x.opcode in NO_KERNEL | _READS_PART | _MOVES:
        return 0
    count, first = x.results[0].size, x.inputs[0].results[0]
    if x.opcode == "reduce":
        count = first.size
    elif x.opcode == "scatter":
        count = x.inputs[-1].results[0].size
    elif x.opcode == "reduce-window":
        count *= math.prod(int(side) for side in x.find(r"size=([\dx]+)").split("x"))
    elif x.opcode == "sort":  # a bitonic network, at four operations a comparison
        count *= 4 * math.log2(1 + first.shape[int(x.find(r"dimensions=\{(\d+)"))]) ** 2
    elif axes := x.find(r'lhs_contracting_dim\w*\W+([\d",]+)'):
        count *= math.prod(first.shape[int(axis)] for axis in re.findall(r"\d+", axes))
    return count * (32 if any(array.dtype == "f64" for array in x.results) else 1)


def _read(parts):
    """A fusion reads each parameter at most once, and only as much of it as it uses."""
    used = {x: 0 for x in parts if x.opcode == "parameter"}
    for user in parts:
        for place, x in enumerate(user.inputs):
            if x.origin not in used or user.opcode == "bitcast":
                continue
            if place == 0 and user.opcode in _READS_PART:
                used[x.origin] += user.bytes
            elif place > 0 or user.opcode not in _UPDATE_INPUT:
                used[x.origin] += x.bytes
    return sum(min(x.bytes, amount) for x, amount in used.items())


def _written(x):
    if x.opcode in ("bitcast", "tuple"):
        return sum(map(_written, x.inputs))
    return (x.inputs[_UPDATE_INPUT[x.opcode]] if x.opcode in _UPDATE_INPUT else x).bytes
