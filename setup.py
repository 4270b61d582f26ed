"""What setup.cfg cannot express: two source roots, and C++ libraries that may fail to build."""

import contextlib
import importlib.util
import sys
from pathlib import Path

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import BaseError, CCompilerError

KERNELS = Path("acssm_jax/core/native/src")
# No flag names an instruction set: the libraries choose theirs when they run.
FLAGS = ["-std=c++17", "-g0", "-ffp-contract=fast", "-fno-math-errno"]


def warn(name: str, reason: object) -> None:
    """Say that a library is left out. pip hides a build's output, so tell the terminal too."""
    message = (
        f"\nWARNING: acssm-jax could not build {name}: {reason}\n"
        "It works without it, but more slowly. The C++ needs GCC 11 or later, or Clang. "
        "`pip install -v` shows the compiler's errors, and `acssm --version` what was built.\n"
    )
    print(message, file=sys.stderr, flush=True)
    if not sys.stderr.isatty():
        with contextlib.suppress(OSError), Path("/dev/tty").open("r+b", buffering=0) as terminal:
            terminal.write(message.encode())


class BuildOrWarn(build_ext):
    """Builds each library that it can, and names each that it cannot."""

    def build_extension(self, extension: Extension) -> None:
        try:
            super().build_extension(extension)
        except (BaseError, CCompilerError) as error:
            # A library from an earlier build of other sources must not be installed in its place.
            Path(self.get_ext_fullpath(extension.name)).unlink(missing_ok=True)
            warn(extension.name, error)
            raise


def library(name: str, sources: list[Path], flags: list[str]) -> Extension:
    """A library with a C interface, for ctypes. Without it, its reference implementation runs."""
    return Extension(
        name,
        sources=[path.as_posix() for path in sources],
        depends=[path.as_posix() for path in sources[0].parent.glob("*.h")],
        extra_compile_args=[*FLAGS, *flags],
        language="c++",
        optional=True,
    )


def libraries() -> list[Extension]:
    """The kernels for JAX, and a library `_NAME` beside each other `NAME.cc`."""
    alone = sorted(path for path in Path("acssm_jax").rglob("*.cc") if path.parent != KERNELS)
    found = [library(".".join((*x.parent.parts, f"_{x.stem}")), [x], ["-O3"]) for x in alone]
    jaxlib = importlib.util.find_spec("jaxlib")
    flags = ["-O2", "-fvisibility=hidden"]
    if jaxlib and jaxlib.origin:  # Without its headers the build fails, and says so.
        flags += ["-isystem", str(Path(jaxlib.origin).with_name("include"))]
    return [*found, library("acssm_jax.core.native._kernels", sorted(KERNELS.glob("*.cc")), flags)]


setup(
    packages=[
        *find_packages(include=["acssm_jax*", "experiments*"]),
        *find_packages("datasets"),
    ],
    package_dir={"acssm_datasets": "datasets/acssm_datasets"},
    ext_modules=libraries(),
    cmdclass={"build_ext": BuildOrWarn},
)
