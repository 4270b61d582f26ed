"""The compiler options that users get, which most tests go without."""

import subprocess
import sys

PROGRAM = """
import jax
from acssm_jax.training.compiling import Compiled, compiler_options

print(sorted(compiler_options()))
print(Compiled(jax.jit(lambda x: (x @ x).sum()))(jax.numpy.ones((3, 3))))
"""


def test_a_user_gets_the_cpu_options_but_for_those_in_xla_flags(users_env):
    env = users_env | {"XLA_FLAGS": "--xla_cpu_prefer_vector_width=256"}
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM], env=env, text=True)
    options, result = printed.splitlines()
    assert "xla_backend_optimization_level" in options and "vector_width" not in options
    assert result == "27.0"
