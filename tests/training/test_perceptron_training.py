"""The table models' network, trained by Optax and run by NumPy."""

import jax.numpy as jnp
import numpy as np

from acssm_jax.stats.perceptron import Perceptron, Schedule, forward
from acssm_jax.training.perceptron import train


def squared_error(outputs, targets):
    return (outputs[:, 0] - targets) ** 2


def test_a_trained_network_fits_a_curve_and_answers_alike_in_numpy_and_jax():
    rng = np.random.default_rng(0)
    features = rng.normal(5, 2, (2000, 2))
    targets = abs(features[:, 0] - features[:, 1])
    start = Perceptron.untrained(features, (16,), 1, rng)
    assert not start(features).any()
    network = train(start, features, targets, squared_error, Schedule(400, 64, 0.03, 0.0), rng)
    network = Perceptron.from_arrays(network.to_arrays("a"), "a")
    assert abs(network(features)[:, 0] - targets).mean() < 0.1 * targets.std()
    in_jax = forward(network.layers, jnp.asarray(network.standardised(features)))
    np.testing.assert_allclose(in_jax, network(features), atol=1e-4)
