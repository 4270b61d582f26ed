"""What setup.cfg cannot express: two source roots, and C++ libraries that may fail to build."""

import importlib.util
from pathlib import Path

from setuptools import Extension, find_packages, setup

KERNELS = Path("acssm_jax/core/native/src")
# No flag names an instruction set: the libraries choose theirs when they run.
FLAGS = ["-std=c++17", "-g0", "-ffp-contract=fast", "-fno-math-errno"]


def library(name: str, sources: list[Path], flags: list[str]) -> Extension:
    """A library with a C interface, which ctypes loads. Without it, its plain twin runs."""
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
    if jaxlib and jaxlib.origin:
        headers = Path(jaxlib.origin).with_name("include")
        flags = ["-O2", "-fvisibility=hidden", "-isystem", str(headers)]
        found.append(library("acssm_jax.core.native._kernels", sorted(KERNELS.glob("*.cc")), flags))
    return found


setup(
    packages=[
        *find_packages(include=["acssm_jax*", "experiments*"]),
        *find_packages("datasets"),
    ],
    package_dir={"acssm_datasets": "datasets/acssm_datasets"},
    ext_modules=libraries(),
)
