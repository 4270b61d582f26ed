"""The word `paper_recipe` trains as the authors' code does."""

import importlib
import json

import numpy as np
import pytest

from acssm_jax import InputError
from acssm_jax.training.optimizers import learning_rate, make_optimizer
from experiments.experiment import settings_of
from experiments.workdir import resumed_config


def config_of(name, words):
    return importlib.import_module(f"experiments.configs.{name}").get_config(words)


@pytest.mark.parametrize(
    ("name", "task", "epochs", "batch_size", "weight_decay"),
    [
        ("physionet", "extrapolation", 200, 100, 0),
        ("physionet", "interpolation", 500, 100, 0),
        ("ushcn", "extrapolation", 500, 50, 0),
        ("ushcn", "interpolation", 500, 50, 0),
        ("pendulum", "regression", 500, 50, 0.01),
        ("activity", "classification", 400, 256, 0.01),
    ],
)
def test_it_has_the_papers_settings(name, task, epochs, batch_size, weight_decay):
    config = config_of(name, f"{task},paper_recipe")
    settings = settings_of(config)
    assert (settings.epochs, settings.batch_size) == (epochs, batch_size)
    assert (settings.optimizer, settings.weight_decay) == ("adam", weight_decay)
    assert bool(settings.clip_norm) == (task == "classification")
    assert {learning_rate(settings, step, 10) for step in range(10 * epochs)} == {1e-3}
    assert config.network == config_of(name, task).network


@pytest.mark.parametrize("released", [False, True])
def test_its_updates_are_adamws_but_a_released_run_keeps_the_decay_in_the_gradient(
    released, tmp_path
):
    config = config_of("pendulum", "paper_recipe")
    if released:
        recorded = config.to_dict()
        del recorded["training"]["decoupled_decay"]
        (tmp_path / "config.json").write_text(json.dumps(recorded))
        (tmp_path / "checkpoints/3").mkdir(parents=True)
    optimizer = make_optimizer(settings_of(resumed_config(tmp_path, config)))
    params, first, second = np.float32([3, -2]), 0, 0
    state = optimizer.init(params)
    for step, gradient in enumerate(np.float32([[0.5, 0.01], [-0.1, 0.04], [0, 0]]), 1):
        update, state = optimizer.update(gradient, state, params)
        gradient = gradient + 0.01 * params * released
        first, second = 0.9 * first + 0.1 * gradient, 0.999 * second + 0.001 * gradient**2
        expected = -first / (1 - 0.9**step) / np.sqrt(second / (1 - 0.999**step))
        expected -= 0.01 * params * (not released)
        np.testing.assert_allclose(update, expected, rtol=1e-3)


def test_it_is_refused_for_the_exact_model():
    with pytest.raises(InputError, match="trains the paper's model"):
        config_of("ushcn", "exact,paper_recipe")
