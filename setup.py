"""Builds the CPU kernels. Without a C++ compiler the package installs without them."""

import importlib.util
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext


class BuildKernels(build_ext):
    """Builds a plain shared library: it is loaded with ctypes and has no module initialiser."""

    def get_export_symbols(self, ext):
        return []

    def build_extension(self, ext):
        # Each file spends seconds on the FFI headers, and setuptools would take them in turn.
        compile_all = self.compiler.compile

        def compile_each(sources, **options):
            with ThreadPoolExecutor(os.cpu_count()) as pool:
                objects = pool.map(lambda source: compile_all([source], **options), sources)
                return [path for paths in objects for path in paths]

        if sys.platform != "win32":  # where the compiler is set up on first use
            self.compiler.compile = compile_each
        super().build_extension(ext)


def kernels():
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None:
        return []
    headers = Path(jaxlib.origin).parent / "include"
    if sys.platform == "win32":
        flags = ["/std:c++17", "/O2", f"/I{headers}"]
    else:
        # No -march and no -ffast-math: the wheel must run on other CPUs, and must see NaNs.
        flags = ["-std=c++17", "-O3", "-g0", "-fopenmp-simd", "-fvisibility=hidden"]
        flags += ["-fno-math-errno", "-fno-trapping-math", "-isystem", str(headers)]
    return [
        Extension(
            "jaxcara.primitives._kernels",
            sources=sorted(map(str, Path("kernels").glob("*.cc"))),
            depends=sorted(map(str, Path("kernels").glob("*.h"))),
            extra_compile_args=flags,
            language="c++",
            optional=True,
        )
    ]


setup(ext_modules=kernels(), cmdclass={"build_ext": BuildKernels})
