import jax
import numpy as np

from acssm_jax.series import perceptron
from acssm_jax.series.perceptron import Perceptron, Schedule


def test_backpropagation_agrees_with_jax():
    rng = np.random.default_rng(0)
    layers = tuple(rng.normal(size=shape) for shape in [(4, 5), (6, 5), (6, 2)])
    inputs, slope = rng.normal(size=(7, 3)), rng.normal(size=(7, 2))

    def loss(layers):
        x = inputs
        for layer in layers[:-1]:
            x = jax.nn.relu(x @ layer[:-1] + layer[-1])
        return ((x @ layers[-1][:-1] + layers[-1][-1]) * slope).sum()

    found = perceptron.layer_gradients(layers, perceptron._activations(layers, inputs), slope)
    for ours, expected in zip(found, jax.jit(jax.grad(loss))(layers), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-4, atol=1e-4)


def test_it_starts_at_zero_and_learns_a_product():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (2000, 2))
    y = x[:, :1] * x[:, 1:]
    network = Perceptron.untrained(x, (32, 32), 1, rng)
    assert not network(x).any()
    network = network.trained(x, lambda rows, found: found - y[rows], Schedule(400, 64, 1e-2), rng)
    network = Perceptron.from_arrays(network.to_arrays("n"), "n")
    assert abs(network(x) - y).mean() < 0.1 * abs(y).mean()
