"""Builds the native kernel. Without a compiler the package still installs, and solves through the plain layer."""

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError

FLAGS = ["-O3", "-fno-math-errno", "-fno-trapping-math", "-fno-wrapv", "-g0"]


class WithThreadsIfPossible(build_ext):
    """Apple's compiler has OpenMP's vector loops, but not its threads."""

    def build_extension(self, extension: Extension) -> None:
        try:
            extension.extra_compile_args = [*FLAGS, "-fopenmp"]
            extension.extra_link_args = ["-fopenmp"]
            super().build_extension(extension)
        except CCompilerError:
            extension.extra_compile_args = [*FLAGS, "-fopenmp-simd"]
            extension.extra_link_args = []
            super().build_extension(extension)


kernel = Extension(
    "unfolded_bossamp.solver.kernel",
    sources=["unfolded_bossamp/solver/kernel.c"],
    depends=["unfolded_bossamp/solver/iteration.h"],
    libraries=["m"],
    py_limited_api=True,
    optional=True,
)
setup(
    ext_modules=[kernel],
    cmdclass={"build_ext": WithThreadsIfPossible},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
