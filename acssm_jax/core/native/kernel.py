"""What JAX must know of a kernel, and how one use of it is computed: by the kernel, or in JAX.

Arrays go by name, here and in C++, where `d_x` is the derivative that belongs to `x`.
"""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array

from acssm_jax.core.meshes import partitioned

TARGET = "acssm_jax_kernel"

Names = tuple[str, ...]
Arrays = Mapping[str, Array]
Shapes = Mapping[str, tuple[int, ...]]


@dataclasses.dataclass(frozen=True, repr=False)
class Kernel:
    """What JAX needs to know of a kernel. All its arrays may have more leading axes.

    Attributes:
        name: its name in src/dispatch.h. The adjoint's has `_adjoint` added.
        reference: the reference implementation, in plain JAX. It may leave out outputs that only
            the adjoint reads.
        shapes: from the inputs' shapes, those of the outputs, and those of any gradients that the
            adjoint leaves to be summed to their input's shape.
        companions: whether, to compute one output or gradient, the kernel must also write another.
        saved: whether, given one output's cotangent, the adjoint reads another output.
        overwrites: for a gradient, the cotangent whose memory the adjoint can write it to.
        has_gradient: whether the adjoint computes an input's gradient. If not, JAX does.
        has_value: false if there is only an adjoint, since XLA computes the outputs well.
        by_series: whether its arrays broadcast to `(..., T, d)`, and it treats each series and
            coordinate on its own, so that the devices of a mesh can share them.
        launch: what runs the kernel, if it is not in the C++ library. It takes the platform,
            the role, the operands, and the shapes of the results to return.
    """

    name: str
    reference: Callable[[Arrays], Arrays]
    shapes: Callable[[Shapes], Shapes]
    companions: Callable[[str, str], bool] = lambda result, other: True
    saved: Callable[[str, str], bool] = lambda output, other: False
    overwrites: tuple[tuple[str, str], ...] = ()
    has_gradient: Callable[[str], bool] = lambda name: True
    has_value: bool = True
    by_series: bool = False
    launch: Callable[[str, str, Arrays, Shapes], Arrays] | None = None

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


def by_reference(*operands: Array, use: Use) -> list[Array]:
    """Compute the results in plain JAX."""
    inputs, _, linear = use.split(operands)
    reference = use.kernel.reference
    for _ in range(use.mapped):
        reference = jax.vmap(reference)

    def part(names: Names) -> Callable[[Arrays], Arrays]:
        def outputs(changed: Arrays) -> Arrays:
            found, shapes = reference({**inputs, **changed}), use.shapes(inputs)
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


def _launch(*operands: Array, use: Use, platform: str) -> list[Array]:
    """Run the kernel once. A gradient may still have to be summed to its input's shape."""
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
    if kernel.launch:
        found = kernel.launch(platform, use.role, dict(zip(names, operands, strict=True)), written)
        return [found[result] for result in wanted]
    aliases = {
        names.index(cotangent): list(written).index(gradient)
        for gradient, cotangent in kernel.overwrites
        if cotangent in names and written.get(gradient) == operands[names.index(cotangent)].shape
    }
    types = [jax.typeof(operands[0]).update(shape=shape) for shape in written.values()]
    call = jax.ffi.ffi_call(TARGET, types, input_output_aliases=aliases)
    results = call(*operands, kernel=name, names=" ".join([*names, *written]))
    found = dict(zip(written, results, strict=True))
    return [found[result] for result in wanted]


def _launched(*operands: Array, use: Use, platform: str, on_mesh: bool) -> list[Array]:
    launch = functools.partial(_launch, use=use, platform=platform)
    results = (partitioned(launch) if on_mesh else launch)(*operands)
    shapes = use.shapes(use.split(operands)[0])
    return [_sum_to(x, shapes[name]) for name, x in zip(use.results, results, strict=True)]


def _sum_to(array: Array, shape: tuple[int, ...]) -> Array:
    axes = tuple(axis for axis, size in enumerate(shape) if size != array.shape[axis])
    return array.sum(axes, keepdims=True)


def by_kernel(*operands: Array, use: Use, platform: str, on_mesh: bool) -> list[Array]:
    """Compute each result by the kernel if it can, and else by the reference implementation."""
    compiled = {
        "value": use.results if use.kernel.has_value else (),
        "tangent": (),
        "adjoint": tuple(filter(use.kernel.has_gradient, use.results)),
    }[use.role]
    found: dict[str, Array] = {}
    launched = functools.partial(_launched, platform=platform, on_mesh=on_mesh)
    for compute, is_compiled in ((launched, True), (by_reference, False)):
        if names := tuple(name for name in use.results if (name in compiled) == is_compiled):
            results = compute(*operands, use=dataclasses.replace(use, results=names))
            found |= zip(names, results, strict=True)
    return [found[name] for name in use.results]
