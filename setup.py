"""Builds the CPU kernels. Without a C++ compiler the package installs without them."""

import importlib.util
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext


class BuildKernels(build_ext):
    """Builds a plain shared library: it is loaded with ctypes and has no module initialiser."""

    def get_export_symbols(self, ext):
        return []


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
