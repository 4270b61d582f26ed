"""Draw the paper's bound: a control with feedback reaches `-log Z`, and a constant one does not.

The picture goes to `bound.png`, or to the path that is given.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from matplotlib.figure import Figure

from acssm_jax import Moments, Potentials, condition, control_cost

STEPS, KNOTS = 400, 9
SEEN = Potentials(jnp.array([[1.5], [-1.0], [0.5]]), jnp.full((3, 1), 4.0))
POSTERIOR = condition(jnp.ones(3), 0.5, 0.0, Moments(jnp.zeros(1), jnp.zeros(1)), SEEN)


def cost(table: Float[Array, "2 3 knot"], key: Array, feedback: bool) -> Array:
    """Of `push(t) + gain(t) * x`. Without `feedback`, of one constant push for each step."""

    def steering(t: Array, x: Array) -> Array:
        rows = table[:, t.astype(int)]
        push, gain = (jnp.interp(t % 1, jnp.linspace(0, 1, KNOTS), row) for row in rows)
        return jnp.where(feedback, push + gain * x, rows[0, 0])

    return control_cost(key, POSTERIOR, steering, num_samples=2000, substeps=64)


@jax.jit
def learn(feedback: bool) -> Float[Array, " step"]:
    """The cost at each step of Adam, each time on fresh paths."""
    optimizer, table = (
        optax.adam(optax.cosine_decay_schedule(0.05, STEPS)),
        jnp.zeros((2, 3, KNOTS)),
    )

    def step(carry: tuple, key: Array) -> tuple[tuple, Array]:
        value, gradient = jax.value_and_grad(cost)(carry[0], key, feedback)
        updates, state = optimizer.update(gradient, carry[1])
        return (carry[0] + updates, state), value

    keys = jax.random.split(jax.random.key(0), STEPS)
    return jax.lax.scan(step, (table, optimizer.init(table)), keys)[1]


if __name__ == "__main__":
    figure = Figure(figsize=(6.5, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel="training step", ylabel="cost L(u)")
    for feedback, label in ((False, "piecewise constant (the paper's)"), (True, "with feedback")):
        costs = np.asarray(learn(feedback))
        axes.plot(costs, lw=1, label=f"{label}: {costs[-50:].mean():.2f}")
    bound = -float(POSTERIOR.log_evidence)
    axes.axhline(bound, color="black", ls="--", lw=1, label=f"-log Z: {bound:.2f}")
    axes.legend()
    figure.savefig(sys.argv[1] if sys.argv[1:] else "bound.png", dpi=110)
