"""Builds the optional C kernels. Without a compiler, the install goes on without them."""

import os
import shlex
import sysconfig
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError, ExecError

# No flag here changes how NaN and inf behave, on which the checks of a gradient rely.
FLAGS = ["-std=gnu11", "-O3", "-fno-math-errno", "-fno-trapping-math", "-fvisibility=hidden"]
FLAGS += ["-g0"]  # Python asks for debugging information, which doubles the time to compile.
FLAGS += shlex.split(os.environ.get("TORCHRTR_CFLAGS", ""))
# One build serves Python 3.10 and later, but free-threaded Python has no limited API.
IS_LIMITED = not sysconfig.get_config_var("Py_GIL_DISABLED")


class BuildWithThreadsIfPossible(build_ext):
    def build_extension(self, extension):
        try:
            extension.extra_compile_args = [*FLAGS, "-fopenmp"]
            extension.extra_link_args = ["-fopenmp"]
            super().build_extension(extension)
        except (CCompilerError, ExecError):  # Apple's compiler has no OpenMP.
            extension.extra_compile_args, extension.extra_link_args = [*FLAGS, "-fopenmp-simd"], []
            super().build_extension(extension)


setup(
    ext_modules=[
        Extension(
            "torchrtr._kernels._native",
            sorted(glob("torchrtr/_kernels/c/*.c")),
            depends=sorted(glob("torchrtr/_kernels/c/*.h")),
            libraries=["m"],
            define_macros=[("Py_LIMITED_API", "0x030A0000")] if IS_LIMITED else [],
            py_limited_api=IS_LIMITED,
            optional=True,
        )
    ],
    cmdclass={"build_ext": BuildWithThreadsIfPossible},
    options={"bdist_wheel": {"py_limited_api": "cp310"}} if IS_LIMITED else {},
)
