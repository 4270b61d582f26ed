"""A kernel, its adjoint and their reference implementation, as one function for JAX.

`jax.custom_vjp` would rule out forward mode, and `jax.custom_jvp` could not reach the adjoint. So a
kernel is bound as a primitive, in one of three roles (Frostig et al., 2021, "Decomposing
reverse-mode automatic differentiation"):

    value      inputs -> outputs                          the kernel
    tangent    inputs, saved outputs, tangents -> ...     linear; the reference's derivative
    adjoint    inputs, saved outputs, cotangents -> ...   the tangent's transpose; the other kernel

Higher derivatives take the reference implementation, which is traced only when it is needed. So do
other platforms and `jax.export`, for a kernel in C++.
"""

import concurrent.futures
import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array

from acssm_jax.core import meshes, native
from acssm_jax.core.native.kernel import TARGET, Arrays, Kernel, Use, by_kernel, by_reference

REFUSED = (
    f"plain JAX, without the native CPU kernels: JAX {jax.__version__} refuses them. "
    "Upgrade acssm-jax"
)

_primitive = core.Primitive("acssm_kernel")
_primitive.multiple_results = True


@functools.cache
def is_available() -> bool:
    """Whether the kernels are built, and this JAX accepts them."""
    if (library := native.library()) is None:
        return False
    try:
        # In a thread of its own, the trial is outside whatever the caller is tracing.
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            pool.submit(_register, library.acssm_handler).result()
    except Exception as error:  # JAX promises no stable interface for primitives.
        warnings.warn(
            f"acssm-jax's kernels do not work with JAX {jax.__version__} ({error!r}), so their "
            "slower reference implementations run instead. Upgrade acssm-jax, or set "
            "ACSSM_KERNELS=off to hide this.",
            stacklevel=2,
        )
        return False
    return True


def is_preferred(*arrays: Array) -> bool:
    """Whether to use a kernel unasked: on a CPU, if no array's type says that it is sharded."""
    is_sharded = any(any(jax.typeof(array).sharding.spec) for array in arrays)
    return jax.default_backend() == "cpu" and not is_sharded and is_available()


def run(kernel: Kernel, **inputs: Array) -> Array:
    """`run_all`, for a kernel whose one result is named `output`."""
    return run_all(kernel, inputs)["output"]


def run_all(kernel: Kernel, inputs: Arrays) -> Arrays:
    """Return the outputs: by the kernel if it is preferred and suits the inputs, or in JAX."""
    dtypes = {x.dtype.name for x in inputs.values() if jnp.issubdtype(x.dtype, jnp.inexact)}
    is_sized = all(isinstance(size, int) for x in inputs.values() for size in x.shape)
    if dtypes in ({"float32"}, {"float64"}) and is_sized and is_preferred(*inputs.values()):
        return apply(kernel, inputs)
    return kernel.reference(inputs)


def apply(kernel: Kernel, inputs: Arrays) -> dict[str, Array]:
    """Return all the kernel's outputs. Under `jit`, those that nothing reads are not computed."""
    _register_rules()
    alike = dict(zip(inputs, meshes.varying_alike([*inputs.values()]), strict=True))
    return _all_outputs(Use(kernel, "value", tuple(inputs), ()), alike)


def _all_outputs(use: Use, inputs: Arrays) -> dict[str, Array]:
    return _bind(dataclasses.replace(use, results=use.outputs(inputs)), inputs)


def _bind(use: Use, inputs: Arrays, saved: Arrays | None = None, **linear: Array) -> dict:
    use = dataclasses.replace(use, saved=tuple(saved or ()), linear=tuple(linear))
    operands = (*inputs.values(), *(saved or {}).values(), *linear.values())
    return dict(zip(use.results, _primitive.bind(*operands, use=use), strict=True))


@_primitive.def_abstract_eval
def _result_types(*operands: Any, use: Use) -> list:
    shapes = use.shapes(use.split(operands)[0])
    return [operands[0].update(shape=shapes[name], weak_type=False) for name in use.results]


@_primitive.def_impl
def _run_eagerly(*operands: Array, use: Use) -> list[Array]:
    with jax.disable_jit(False):
        return _jitted(*operands, use=use)


_jitted = jax.jit(lambda *operands, use: _primitive.bind(*operands, use=use), static_argnames="use")


def _lower(context: Any, *operands: Any, use: Use, platform: str) -> Any:
    # An exported program must run where the C++ library is not installed.
    for_export = context.module_context.lowering_parameters.for_export
    can_run = use.kernel.launch or (platform == "cpu" and not for_export)
    on_mesh = not meshes.is_on_one_device(context)
    can_divide = use.kernel.by_series and meshes.can_partition(context)
    compute: Callable = by_reference
    if can_run and (can_divide or not on_mesh):
        compute = functools.partial(by_kernel, platform=platform, on_mesh=on_mesh)
    return meshes.lower(context, functools.partial(compute, use=use), operands)


def _jvp(primals: Sequence, tangents: Sequence, *, use: Use) -> tuple[list, list]:
    if use.role != "value" or not any(map(use.kernel.has_gradient, use.inputs)):
        return _jvp_by_reference(primals, tangents, use)
    inputs = use.split(primals)[0]
    moved = {x: dot for x, dot in use.split(tangents)[0].items() if not isinstance(dot, ad.Zero)}
    outputs = _all_outputs(use, inputs)
    saved = {name: outputs[name] for name in use.saved_for(use.results, outputs)}
    dots = _bind(dataclasses.replace(use, role="tangent"), inputs, saved, **moved)
    return [outputs[name] for name in use.results], list(dots.values())


def _jvp_by_reference(primals: Sequence, tangents: Sequence, use: Use) -> tuple[list, list]:
    # The reference ignores the saved outputs, and so finds their change from that of the inputs.
    moved = {i: dot for i, dot in enumerate(tangents) if not isinstance(dot, ad.Zero)}

    def results(changed: Mapping[int, Array]) -> list[Array]:
        return by_reference(*(changed.get(i, primal) for i, primal in enumerate(primals)), use=use)

    return jax.jvp(results, [{i: primals[i] for i in moved}], [moved])


def _transpose(cotangents: Sequence, *operands: Any, use: Use) -> list:
    if use.role == "value":
        return _transpose_value(cotangents, operands, use)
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


def _transpose_value(cotangents: Sequence, operands: Sequence, use: Use) -> list:
    """Serve `jax.linear_transpose`: a linear function's transpose is its adjoint at zero."""
    zeros = {
        i: ad.zeros_like_aval(x.aval) for i, x in enumerate(operands) if ad.is_undefined_primal(x)
    }

    def results(changed: Mapping[int, Array]) -> list[Array]:
        return _primitive.bind(*(changed.get(i, x) for i, x in enumerate(operands)), use=use)

    (found,) = jax.vjp(results, zeros)[1]([ad.instantiate_zeros(x) for x in cotangents])
    return [found.get(i) for i in range(len(operands))]


def _batch(operands: Sequence, axes: Sequence, *, use: Use) -> tuple[list, list]:
    stacked = meshes.stacked(operands, axes)
    results = _primitive.bind(*stacked, use=dataclasses.replace(use, mapped=use.mapped + 1))
    return results, [0] * len(results)


def _drop_unread(is_read: Sequence[bool], *rest: Any) -> tuple[list[bool], Any]:
    # JAX 0.12 passes one more argument than 0.10 does.
    equation = next(argument for argument in rest if isinstance(argument, core.JaxprEqn))
    if not any(is_read):
        return [False] * len(equation.invars), None
    use = equation.params["use"]
    results, variables = (list(compress(x, is_read)) for x in (use.results, equation.outvars))
    params = {"use": dataclasses.replace(use, results=tuple(results))}
    return [True] * len(equation.invars), equation.replace(outvars=variables, params=params)


@functools.cache
def _register_rules() -> None:
    mlir.register_lowering(_primitive, mlir.lower_fun(by_reference))
    for platform in ("cpu", "cuda", "tpu"):
        mlir.register_lowering(_primitive, functools.partial(_lower, platform=platform), platform)
    ad.primitive_jvps[_primitive] = _jvp
    ad.primitive_transposes[_primitive] = _transpose
    batching.primitive_batchers[_primitive] = _batch
    partial_eval.dce_rules[_primitive] = _drop_unread
    meshes.lower_with_devices(_primitive)


def _register(handler: Any) -> None:
    """Tell JAX of the library, and lower one small use of all the rules above."""
    jax.default_backend()  # Once the back ends have started, XLA accepts or refuses it at once.
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(handler), "cpu")
    trial = Kernel("trial", lambda x: {"output": x["input"]}, lambda x: {"output": x["input"]})
    gradient = jax.vmap(jax.grad(lambda x: apply(trial, {"input": x})["output"].sum()))
    traced = jax.jit(gradient).trace(jax.ShapeDtypeStruct((1, 1, 1), jnp.float32))
    traced.lower(lowering_platforms=("cpu",))
