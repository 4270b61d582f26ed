"""`optax.contrib.muon`, with the same state and updates, and less work for each CPU device.

Muon orthogonalises each matrix's momentum (Jordan et al., 2024), and here scales it to the size of
an AdamW update (Liu et al., 2025). Every device would do that for every matrix. Instead each takes
some of the matrices, and a native kernel skips the half of each product that symmetry gives.
"""

import functools

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree

from acssm_jax.core.native.kernel import Arrays, Kernel
from acssm_jax.core.native.primitives import run

Matrix = Float[Array, "row column"]

# The name of the axis of devices in a training step.
AXIS = "devices"
# As in core/native/src/muon.h.
STEPS = 5
# The quintic of Jordan et al., which is Optax's default.
COEFFICIENTS = (3.4445, -4.7750, 2.0315)
UPDATE_RMS = 0.2
# Narrower matrices, like vectors and stacks, go to Adam.
NARROWEST = 8
# Below this many multiplications in one product of each matrix, sharing costs more than it saves.
WORTH_SHARING = 5e6


def _newton_schulz(inputs: Arrays) -> Arrays:
    a, b, c = inputs["coefficients"][0]

    def step(_: Array, matrix: Matrix) -> Matrix:
        gram = matrix @ matrix.T
        return a * matrix + (b * gram + c * gram @ gram) @ matrix

    return {"output": jax.lax.fori_loop(0, STEPS, step, inputs["matrix"])}


_KERNEL = Kernel(
    "orthogonalize",
    _newton_schulz,
    lambda shapes: {"output": shapes["matrix"]},
    has_gradient=lambda name: False,
)


def orthogonalized(matrix: Matrix) -> Matrix:
    """Bring the singular values of a matrix of norm 1 close to 1."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalized(matrix.T).T
    return run(_KERNEL, matrix=matrix, coefficients=jnp.array([COEFFICIENTS], matrix.dtype))


def _work(matrix: Matrix) -> int:
    return matrix.size * min(matrix.shape)


def _sharers(matrices: list[Matrix]) -> int:
    """How many devices share the work. Outside a training step, or on an accelerator, none do."""
    if jax.default_backend() != "cpu" or sum(map(_work, matrices)) < WORTH_SHARING:
        return 1
    try:
        return jax.lax.axis_size(AXIS)
    except NameError:
        return 1


def _all_orthogonalized(matrices: list[Matrix]) -> list[Matrix]:
    devices = _sharers(matrices)
    if devices == 1:
        return [orthogonalized(matrix) for matrix in matrices]
    loads, owners = [0] * devices, {}
    for index in sorted(range(len(matrices)), key=lambda index: -_work(matrices[index])):
        owners[index] = loads.index(min(loads))
        loads[owners[index]] += _work(matrices[index])

    def share(device: int) -> list[Matrix]:
        return [
            orthogonalized(matrix) if owners[index] == device else jnp.zeros_like(matrix)
            for index, matrix in enumerate(matrices)
        ]

    shares = [functools.partial(share, device) for device in range(devices)]
    return jax.lax.psum(jax.lax.switch(jax.lax.axis_index(AXIS), shares), AXIS)


def _orthogonal_updates(momenta: PyTree, _: PyTree) -> PyTree:
    matrices, structure = jax.tree.flatten(momenta)
    scaled = [UPDATE_RMS * max(x.shape) ** 0.5 * x for x in _all_orthogonalized(matrices)]
    return jax.tree.unflatten(structure, scaled)


def _axes(matrices: PyTree) -> PyTree:
    return jax.tree.map(lambda _: optax.contrib.MuonDimensionNumbers(), matrices)


def _labels(params: PyTree) -> PyTree:
    return jax.tree.map(
        lambda leaf: "muon" if leaf.ndim == 2 and min(leaf.shape) >= NARROWEST else "adam", params
    )


def muon(weight_decay: float) -> optax.GradientTransformation:
    """Muon for the matrices between wide layers and Adam for the rest, at a rate of 1."""
    matrices = optax.chain(
        # With no steps of its own, this leaves the momentum, scaled to a norm of 1.
        optax.contrib.scale_by_muon(COEFFICIENTS, ns_steps=0, weight_dimension_numbers=_axes),
        optax.stateless(_orthogonal_updates),
        optax.add_decayed_weights(weight_decay),
        optax.scale_by_learning_rate(1.0),
    )
    rest = optax.adamw(1.0, b2=0.99, weight_decay=0.0, nesterov=True)
    return optax.partition({"muon": matrices, "adam": rest}, _labels)
