"""What JAX must know of a kernel, and how one use of it is computed: natively, or by its twin.

Arrays go by name, here and in C++, where `d_x` is the derivative that belongs to `x`.
"""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array

TARGET = "acssm_jax_kernel"

Names = tuple[str, ...]
Arrays = Mapping[str, Array]
Shapes = Mapping[str, tuple[int, ...]]


@dataclasses.dataclass(frozen=True, repr=False)
class Kernel:
    """What JAX needs to know of a kernel. All its arrays may have more leading axes.

    Attributes:
        name: its name in src/dispatch.h. The adjoint's has `_adjoint` added.
        twin: the same function in plain JAX. It may leave out outputs that only the adjoint reads.
        shapes: from the inputs' shapes, those of the outputs, and those of any gradients that the
            adjoint leaves to be summed to their input's shape.
        companions: whether, to compute one output or gradient, the kernel must also write another.
        saved: whether, given one output's cotangent, the adjoint reads another output.
        overwrites: for a gradient, the cotangent whose memory the adjoint can write it to.
        has_gradient: whether the adjoint computes an input's gradient. If not, the twin does.
        has_value: false if there is only an adjoint, since XLA computes the outputs well.
        forward_twin: for forward-mode derivatives, if `twin` has a `custom_vjp` that forbids them.
    """

    name: str
    twin: Callable[[Arrays], Arrays]
    shapes: Callable[[Shapes], Shapes]
    companions: Callable[[str, str], bool] = lambda result, other: True
    saved: Callable[[str, str], bool] = lambda output, other: False
    overwrites: tuple[tuple[str, str], ...] = ()
    has_gradient: Callable[[str], bool] = lambda name: True
    has_value: bool = True
    forward_twin: Callable[[Arrays], Arrays] | None = None

    def __repr__(self) -> str:
        return self.name


@dataclasses.dataclass(frozen=True)
class Use:
    """One use of a kernel. Its operands are `inputs`, `saved` and then `linear`."""

    kernel: Kernel
    role: Literal["value", "tangent", "adjoint"]
    inputs: Names
    results: Names
    saved: Names = ()
    linear: Names = ()
    # How many leading axes `jax.vmap` has added.
    mapped: int = 0

    def split(self, operands: Sequence) -> tuple[dict, dict, dict]:
        rest = iter(operands)
        inputs, saved, linear = (
            {name: next(rest) for name in names} for names in (self.inputs, self.saved, self.linear)
        )
        return inputs, saved, linear

    def shapes(self, inputs: Mapping[str, Any]) -> Shapes:
        given = {name: array.shape for name, array in inputs.items()}
        return {**given, **self.kernel.shapes(given)}

    def outputs(self, inputs: Arrays) -> Names:
        return tuple(x for x in self.shapes(inputs) if x not in inputs and not x.startswith("d_"))

    def saved_for(self, outputs: Collection[str], among: Collection[str]) -> Names:
        return tuple(name for name in among if any(self.kernel.saved(x, name) for x in outputs))


def by_twin(*operands: Array, use: Use) -> list[Array]:
    """Compute the results in plain JAX."""
    inputs, _, linear = use.split(operands)
    twin = (use.kernel.forward_twin if use.role == "tangent" else None) or use.kernel.twin
    for _ in range(use.mapped):
        twin = jax.vmap(twin)

    def part(names: Names) -> Callable[[Arrays], Arrays]:
        def outputs(changed: Arrays) -> Arrays:
            found, shapes = twin({**inputs, **changed}), use.shapes(inputs)
            unread = functools.partial(jnp.zeros_like, operands[0])
            return {x: found[x] if x in found else unread(shape=shapes[x]) for x in names}

        return outputs

    if use.role == "value":
        results = part(use.results)({})
    elif use.role == "tangent":
        results = jax.jvp(part(use.results), [{x: inputs[x] for x in linear}], [linear])[1]
    else:
        (results,) = jax.vjp(part(use.linear), {x: inputs[x] for x in use.results})[1](linear)
    return [results[name] for name in use.results]


def _by_kernel(*operands: Array, use: Use) -> list[Array]:
    kernel, inputs = use.kernel, use.split(operands)[0]
    shapes = use.shapes(inputs)
    names = [*use.inputs, *use.saved, *(f"d_{name}" for name in use.linear)]
    if use.role == "value":
        name, wanted = kernel.name, use.results
        possible = {x: shapes[x] for x in use.outputs(inputs)}
    else:
        name, wanted = f"{kernel.name}_adjoint", tuple(f"d_{x}" for x in use.results)
        real = [
            x for x in inputs if kernel.has_gradient(x) and inputs[x].dtype == operands[0].dtype
        ]
        possible = {f"d_{x}": shapes.get(f"d_{x}", shapes[x]) for x in real}
    written = {
        other: shape
        for other, shape in possible.items()
        if other in wanted or any(kernel.companions(result, other) for result in wanted)
    }
    aliases = {
        names.index(cotangent): list(written).index(gradient)
        for gradient, cotangent in kernel.overwrites
        if cotangent in names and written.get(gradient) == operands[names.index(cotangent)].shape
    }
    types = [jax.typeof(operands[0]).update(shape=shape) for shape in written.values()]
    call = jax.ffi.ffi_call(TARGET, types, input_output_aliases=aliases)
    results = call(*operands, kernel=name, names=" ".join([*names, *written]))
    found = dict(zip(written, results, strict=True))
    if use.role == "value":
        return [found[result] for result in use.results]
    return [_sum_to(found[f"d_{result}"], shapes[result]) for result in use.results]


def _sum_to(array: Array, shape: tuple[int, ...]) -> Array:
    axes = tuple(axis for axis, size in enumerate(shape) if size != array.shape[axis])
    return array.sum(axes, keepdims=True)


def on_cpu(*operands: Array, use: Use) -> list[Array]:
    """Compute each result by the kernel if it can, and else by the twin."""
    compiled = {
        "value": use.results if use.kernel.has_value else (),
        "tangent": (),
        "adjoint": tuple(filter(use.kernel.has_gradient, use.results)),
    }[use.role]
    found: dict[str, Array] = {}
    for compute, is_compiled in ((_by_kernel, True), (by_twin, False)):
        if names := tuple(name for name in use.results if (name in compiled) == is_compiled):
            results = compute(*operands, use=dataclasses.replace(use, results=names))
            found |= zip(names, results, strict=True)
    return [found[name] for name in use.results]
