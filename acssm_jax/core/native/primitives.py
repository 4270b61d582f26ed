"""A compiled kernel, its adjoint and their plain twin, as one function that JAX can transform.

`jax.custom_vjp` would rule out forward mode, and `jax.custom_jvp` could not reach the adjoint. So a
kernel is bound as a primitive, in one of three roles (Frostig et al., 2021, "Decomposing
reverse-mode automatic differentiation"):

    value      inputs -> outputs                          the kernel
    tangent    inputs, saved outputs, tangents -> ...     linear; the twin's derivative
    adjoint    inputs, saved outputs, cotangents -> ...   the tangent's transpose; the other kernel

Higher derivatives, other platforms and `jax.export` all take the twin, which is traced only then.
Arrays go by name, here and in C++, where `d_x` is the derivative that belongs to `x`.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import compress
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array

from acssm_jax.core import native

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
        only_gradients: if any, there is only an adjoint, for these inputs. XLA does the rest well.
        has_adjoint: if not, all derivatives are the twin's.
    """

    name: str
    twin: Callable[[Arrays], Arrays]
    shapes: Callable[[Shapes], Shapes]
    companions: Callable[[str, str], bool] = lambda result, other: True
    saved: Callable[[str, str], bool] = lambda output, other: False
    overwrites: tuple[tuple[str, str], ...] = ()
    only_gradients: Names = ()
    has_adjoint: bool = True

    def __repr__(self) -> str:
        return self.name


@dataclasses.dataclass(frozen=True)
class _Use:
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


_primitive = core.Primitive("acssm_kernel")
_primitive.multiple_results = True


@functools.cache
def is_available() -> bool:
    """Whether the kernels are built, and this JAX accepts them."""
    if (library := native.library()) is None:
        return False
    jax.default_backend()  # Once the back ends have started, a refusal is raised here and now.
    try:
        jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(library.acssm_handler), "cpu")
    except RuntimeError as error:
        message = f"JAX refused acssm-jax's kernels, so plain JAX runs instead ({error})."
        warnings.warn(f"{message} Install acssm-jax again, to rebuild them.", stacklevel=2)
        return False
    return True


def is_preferred(*arrays: Array) -> bool:
    """Whether to use a kernel unasked: on a CPU, if no array's type says that it is sharded."""
    is_sharded = any(any(jax.typeof(array).sharding.spec) for array in arrays)
    return jax.default_backend() == "cpu" and not is_sharded and is_available()


def run(kernel: Kernel, **inputs: Array) -> Array:
    """Return `output`, by the kernel if it is preferred and suits the inputs, else by its twin."""
    dtypes = {x.dtype.name for x in inputs.values() if jnp.issubdtype(x.dtype, jnp.inexact)}
    is_sized = all(isinstance(size, int) for x in inputs.values() for size in x.shape)
    if dtypes in ({"float32"}, {"float64"}) and is_sized and is_preferred(*inputs.values()):
        return apply(kernel, inputs)["output"]
    return kernel.twin(inputs)["output"]


def apply(kernel: Kernel, inputs: Arrays) -> dict[str, Array]:
    """Return all the kernel's outputs. Under `jit`, those that nothing reads are not computed."""
    return _all_outputs(_Use(kernel, "value", tuple(inputs), ()), _varying_alike(inputs))


def _all_outputs(use: _Use, inputs: Arrays) -> dict[str, Array]:
    return _bind(dataclasses.replace(use, results=use.outputs(inputs)), inputs)


def _varying_alike(arrays: Arrays) -> Arrays:
    """Under `shard_map`, mark every array as varying over all the axes that any of them does."""
    varying = {name: jax.typeof(array).manual_axis_type.varying for name, array in arrays.items()}
    axes = frozenset().union(*varying.values())
    return {
        name: jax.lax.pcast(array, tuple(axes - varying[name]), to="varying") if axes else array
        for name, array in arrays.items()
    }


def _bind(use: _Use, inputs: Arrays, saved: Arrays | None = None, **linear: Array) -> dict:
    use = dataclasses.replace(use, saved=tuple(saved or ()), linear=tuple(linear))
    operands = (*inputs.values(), *(saved or {}).values(), *linear.values())
    return dict(zip(use.results, _primitive.bind(*operands, use=use), strict=True))


@_primitive.def_abstract_eval
def _result_types(*operands: Any, use: _Use) -> list:
    shapes = use.shapes(use.split(operands)[0])
    return [operands[0].update(shape=shapes[name], weak_type=False) for name in use.results]


@_primitive.def_impl
def _run_eagerly(*operands: Array, use: _Use) -> list[Array]:
    with jax.disable_jit(False):
        return _jitted(*operands, use=use)


_jitted = jax.jit(lambda *operands, use: _primitive.bind(*operands, use=use), static_argnames="use")


def _by_twin(*operands: Array, use: _Use) -> list[Array]:
    inputs, _, linear = use.split(operands)
    twin = use.kernel.twin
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


def _by_kernel(*operands: Array, use: _Use) -> list[Array]:
    kernel, inputs = use.kernel, use.split(operands)[0]
    shapes = use.shapes(inputs)
    names = [*use.inputs, *use.saved, *(f"d_{name}" for name in use.linear)]
    if use.role == "value":
        name, wanted = kernel.name, use.results
        possible = {x: shapes[x] for x in use.outputs(inputs)}
    else:
        name, wanted = f"{kernel.name}_adjoint", tuple(f"d_{x}" for x in use.results)
        real = [x for x in kernel.only_gradients or inputs if inputs[x].dtype == operands[0].dtype]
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


def _on_cpu(*operands: Array, use: _Use) -> list[Array]:
    """Compute each result by the kernel if it can, and else by the twin."""
    if use.kernel.only_gradients:
        compiled = use.kernel.only_gradients if use.role == "adjoint" else ()
    else:
        roles = ("value", "adjoint") if use.kernel.has_adjoint else ("value",)
        compiled = use.results if use.role in roles else ()
    found: dict[str, Array] = {}
    for compute, is_compiled in ((_by_kernel, True), (_by_twin, False)):
        if names := tuple(name for name in use.results if (name in compiled) == is_compiled):
            results = compute(*operands, use=dataclasses.replace(use, results=names))
            found |= zip(names, results, strict=True)
    return [found[name] for name in use.results]


def _lower_for_cpu(context: Any, *operands: Any, use: _Use) -> Any:
    # An exported program must run where this library is not installed.
    for_export = context.module_context.lowering_parameters.for_export
    return mlir.lower_fun(_by_twin if for_export else _on_cpu)(context, *operands, use=use)


def _jvp(primals: Sequence, tangents: Sequence, *, use: _Use) -> tuple[list, list]:
    if use.role != "value":
        return _jvp_by_twin(primals, tangents, use)
    inputs = use.split(primals)[0]
    moved = {x: dot for x, dot in use.split(tangents)[0].items() if not isinstance(dot, ad.Zero)}
    outputs = _all_outputs(use, inputs)
    saved = {name: outputs[name] for name in use.saved_for(use.results, outputs)}
    dots = _bind(dataclasses.replace(use, role="tangent"), inputs, saved, **moved)
    return [outputs[name] for name in use.results], list(dots.values())


def _jvp_by_twin(primals: Sequence, tangents: Sequence, use: _Use) -> tuple[list, list]:
    # The twin ignores the saved outputs, and so finds their change from that of the inputs.
    moved = {i: dot for i, dot in enumerate(tangents) if not isinstance(dot, ad.Zero)}

    def results(changed: Mapping[int, Array]) -> list[Array]:
        return _by_twin(*(changed.get(i, primal) for i, primal in enumerate(primals)), use=use)

    return jax.jvp(results, [{i: primals[i] for i in moved}], [moved])


def _transpose(cotangents: Sequence, *operands: Any, use: _Use) -> list:
    inputs, saved, linear = use.split(operands)
    pairs = zip(use.results, cotangents, strict=True)
    given = {name: cotangent for name, cotangent in pairs if not isinstance(cotangent, ad.Zero)}
    wanted = tuple(name for name, operand in linear.items() if ad.is_undefined_primal(operand))
    role: Any = "adjoint" if use.role == "tangent" else "tangent"
    if role == "adjoint":
        saved = {name: saved[name] for name in use.saved_for(given, saved)}
    transposed = dataclasses.replace(use, role=role, results=wanted)
    found = _bind(transposed, inputs, saved, **given) if given else {}
    return [None] * (len(use.inputs) + len(use.saved)) + [found.get(name) for name in use.linear]


def _batch(operands: Sequence, axes: Sequence, *, use: _Use) -> tuple[list, list]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    stacked = [batching.bdim_at_front(operand, axis, size) for operand, axis in pairs]
    results = _primitive.bind(*stacked, use=dataclasses.replace(use, mapped=use.mapped + 1))
    return results, [0] * len(results)


def _drop_unread(is_read: Sequence[bool], equation: Any) -> tuple[list[bool], Any]:
    if not any(is_read):
        return [False] * len(equation.invars), None
    use = equation.params["use"]
    results, variables = (list(compress(x, is_read)) for x in (use.results, equation.outvars))
    params = {"use": dataclasses.replace(use, results=tuple(results))}
    return [True] * len(equation.invars), equation.replace(outvars=variables, params=params)


mlir.register_lowering(_primitive, mlir.lower_fun(_by_twin))
mlir.register_lowering(_primitive, _lower_for_cpu, platform="cpu")
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
partial_eval.dce_rules[_primitive] = _drop_unread
