"""Runs benchmarks on whatever device JAX finds, and prints a table for each."""

import argparse
import importlib
import os
import subprocess
import sys

SUITES = [
    "device",
    "compilation",
    "caratheodory",
    "sorting",
    "frank_wolfe",
    "sparse_models",
    "low_rank",
    "transport",
    "traffic",
    "coresets",
    "layers",
    "quadratic",
    "submodular",
    "maximisation",
    "online",
    "training",
    "reuse",
    "svm",
    "nonsmooth",
    "algorithm_1",
    "stress",
    "gpu_model",
]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(SUITES)}, or suite.case")
    names = parser.parse_args().names or SUITES
    if len(names) > 1:
        # One process each, so that no suite inherits another's caches or memory.
        runs = [subprocess.run([sys.executable, "-m", "benchmarks", name]) for name in names]
        sys.exit(max(run.returncode for run in runs))
    suite, _, case = names[0].partition(".")
    if suite not in SUITES:
        parser.error(f"there is no suite {suite!r}")
    # These force OpenBLAS onto old, slow kernels, which would flatter us.
    for variable in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(variable, None)
    if suite == "gpu_model":  # the CPU must take the steps that a GPU would
        os.environ.update(JAXCARA_NATIVE="0", JAX_PLATFORMS="cpu", TF_CPP_MIN_LOG_LEVEL="3")
    from benchmarks.harness import describe_machine

    print(describe_machine())
    for function in importlib.import_module(f"benchmarks.{suite}").CASES:
        if case in ("", function.__name__):
            print(f"\n## {suite}.{function.__name__}: {function.__doc__}\n", flush=True)
            try:
                function()
            except (FileNotFoundError, ModuleNotFoundError) as error:
                print(f"Skipped, for want of a data set or a package: {error}")


main()
