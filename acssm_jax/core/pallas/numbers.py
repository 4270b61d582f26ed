"""Complex arithmetic on two real arrays, since a Pallas kernel has no complex type."""

import dataclasses
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Number: TypeAlias = "Complex | Float[Array, '*shape']"


@dataclasses.dataclass(frozen=True)
class Complex:
    """As much of a complex array as a step's formulas use."""

    real: Float[Array, "*shape"]
    imag: Float[Array, "*shape"]

    @property
    def dtype(self) -> np.dtype:
        """What `jnp.iscomplexobj` looks at."""
        return jnp.promote_types(self.real.dtype, jnp.complex64)

    def conj(self) -> "Complex":
        """Return the complex conjugate."""
        return Complex(self.real, -self.imag)

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Number) -> "Complex":
        if not isinstance(other, Complex):
            return Complex(self.real * other, self.imag * other)
        return Complex(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    __rmul__ = __mul__
