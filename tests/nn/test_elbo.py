"""Each term of the amortized model's ELBO, against a simulation of its SDE in NumPy.

The networks only say what the decay, the control and the potentials are. What follows from those
is worked out here by Euler-Maruyama steps on a fine grid, and SciPy's densities.
"""

import jax
import numpy as np
import pytest
from scipy import special, stats

from acssm_jax.nn import AmortizedModel, Answers, from_grid

WIDTH, CLASSES, PATHS, STEP = 3, 3, 20_000, 0.005
MODEL = AmortizedModel(
    outputs=2,
    classes=CLASSES,
    width=WIDTH,
    bases=2,
    blocks=1,
    encoder_depth=1,
    decoder_depth=0,
    time_scale=0.5,
    initial_var=0.5,
    control_weight=0.7,
    potential_weight=0.3,
    training_samples=PATHS,
)
# The third and the fifth time show nothing, and the last is padding.
TIME = np.float32([0.4, 1.0, 1.6, 2.0, 3.0, 9.0])
SHOWN = np.array([[1, 0], [1, 1], [0, 0], [0, 1], [0, 0], [1, 1]], bool)
PADDING = np.arange(6) == 5
VALUES = np.random.default_rng(0).standard_normal((6, 2), np.float32)
WEIGHTS = np.float32([[1, 0], [1, 1], [2, 1], [0, 1], [1, 0.5], [0, 0]])
LABELS, LABEL_WEIGHTS = np.int32([0, 2, 1, 1, 0, 0]), np.float32([1, 0, 2, 1, 1, 0])


@pytest.fixture(scope="module", params=[0.0, 0.8], ids=["learned noise", "fixed noise"])
def both(request):
    """The model's loss terms and latent moments, and the simulation's."""
    model, rng = MODEL.clone(noise_std=request.param), np.random.default_rng(1)
    inputs = from_grid(TIME[None], VALUES[None], SHOWN[None], PADDING[None])
    shapes = jax.eval_shape(model.init, jax.random.key(0), *inputs)
    params = jax.tree.map(lambda x: 0.5 * rng.standard_normal(x.shape, np.float32), shapes)
    # A learned log std that varied much would give the data term too heavy a tail to average.
    params["params"]["decoder"]["kernel"][:, CLASSES + 2 :] *= 0.2
    answers = Answers(VALUES[None], WEIGHTS[None], LABELS[None], LABEL_WEIGHTS[None])

    @jax.jit
    def run(params):
        options = {"rngs": {"noise": jax.random.key(0)}, "capture_intermediates": True}
        terms, state = model.apply(params, *inputs, answers, method="loss", **options)
        networks = [
            state["intermediates"][x]["__call__"][0] for x in ("vector_encoder", "dynamics")
        ]
        return terms | model.apply(params, *inputs, method="latents")._asdict(), networks

    found, (encoded, dynamics) = jax.device_get(run(params))
    decoder = params["params"]["decoder"]
    return {x: found[x][0] for x in found}, simulate(model, encoded[0], *dynamics, decoder, rng)


def simulate(model, encoded, initial, steering, emission, decoder, rng):
    decay, control, offset = (x[0] for x in steering)
    state = initial.mean + np.sqrt(initial.var) * rng.standard_normal((PATHS, WIDTH))
    found = {"data": 0.0, "control": 0.0, "potential": 0.0, "mean": [], "var": []}
    seen = 0
    for row, gap in enumerate(np.diff(TIME[~PADDING], prepend=0) * model.time_scale):
        for _ in range(round(gap / STEP)):
            drift = control[seen] - decay[seen] * state
            state = state + drift * STEP + np.sqrt(STEP) * rng.standard_normal(state.shape)
            found["control"] += 0.5 * control[seen] @ control[seen] * STEP
        found["mean"].append(state.mean(axis=0))
        found["var"].append(state.var(axis=0))
        seen += int(SHOWN[row].any())
        potential = stats.norm(state @ emission.matrix + offset[seen], np.sqrt(emission.var))
        if SHOWN[row].any():
            found["potential"] -= potential.logpdf(encoded[seen - 1]).sum(axis=1).mean()

        decoded = potential.rvs(random_state=rng) @ decoder["kernel"] + decoder["bias"].ravel()
        logits, mean, log_std = np.split(decoded, [CLASSES, CLASSES + 2], axis=1)
        likelihood = stats.norm(mean, model.noise_std or np.exp(log_std))
        found["data"] -= likelihood.logpdf(VALUES[row]).mean(axis=0) @ WEIGHTS[row]
        log_chance = special.log_softmax(logits, axis=1)[:, LABELS[row]]
        found["data"] -= log_chance.mean() * LABEL_WEIGHTS[row]
    return found


@pytest.mark.parametrize(("term", "rtol"), [("data", 0.02), ("control", 1e-5), ("potential", 2e-3)])
def test_a_term_is_that_of_the_simulated_sde(both, term, rtol):
    found, simulated = both
    assert abs(simulated[term]) > 0.01
    np.testing.assert_allclose(found[term], simulated[term], rtol=rtol)


def test_the_loss_is_the_weighted_sum_of_the_terms(both):
    found, _ = both
    expected = found["data"] + 0.7 * found["control"] + 0.3 * found["potential"]
    np.testing.assert_allclose(found["loss"], expected, rtol=1e-6)


def test_the_latent_moments_are_those_of_the_simulated_sde(both):
    found, simulated = both
    np.testing.assert_allclose(found["mean"][~PADDING], simulated["mean"], atol=0.02)
    np.testing.assert_allclose(found["var"][~PADDING], simulated["var"], rtol=0.04)
