"""The loop, on a model simple enough to follow by hand."""

import json
import signal

import flax.linen as nn
import numpy as np
import optax
import pytest

from acssm_jax import InputError
from acssm_jax.series import masking
from acssm_jax.training import checkpoints, step
from acssm_jax.training.loop import train
from acssm_jax.training.optimizers import Settings


class Level(nn.Module):
    """Predicts one number everywhere."""

    def setup(self):
        self.level = self.param("level", nn.initializers.zeros, ())

    def __call__(self, context, queries):
        return self.level

    def loss(self, context, queries, answers):
        return {"loss": ((answers.values - self.level) ** 2 * answers.weights).sum(axis=(1, 2))}


@pytest.fixture
def episode(make_series):
    return masking.mask_nothing(
        make_series([range(k) for k in range(1, 8)], [[k] * k for k in range(1, 8)])
    )


def run(episode, workdir, validate=None, **settings):
    settings = Settings(**({"epochs": 3, "batch_size": 3, "learning_rate": 0.1} | settings))
    return train(Level(), lambda _: episode, settings, workdir, validate, quiet=True)


def test_the_loss_counts_each_series_once_whatever_the_padding(episode, tmp_path):
    history = run(episode, tmp_path, learning_rate=0.0, micro_batch=2, buckets=2).history
    assert [(record["series"], record["loss"]) for record in history] == [(7, 784 / 7)] * 3


def test_a_step_follows_the_mean_gradient_over_series(episode):
    optimizer = optax.sgd(1.0)
    weights = step.replicate(step.first_weights(Level(), optimizer, episode, 0))
    batch = step.local_batch(episode, step.spread(np.array([0, 2, 3]), 5, 2), (4, 4))
    inputs = step.replicate((np.zeros(2, np.int32), np.float32(0.5)))
    updated, _ = step.unreplicate(step.pmapped_step(Level(), optimizer)(weights, batch, *inputs))
    assert updated.params["level"] == pytest.approx(0.5 * 2 * (1 + 9 + 16) / 3)


def test_more_epochs_train_on_at_the_longer_schedules_rate(episode, tmp_path):
    short, longer = (run(episode, tmp_path / "a", epochs=n).history for n in (2, 5))
    fresh = run(episode, tmp_path / "b", epochs=5).history
    assert longer[:2] == short
    assert [r["learning_rate"] for r in longer[2:]] == [r["learning_rate"] for r in fresh[2:]]
    with pytest.raises(InputError, match="already trained for 5 epochs"):
        run(episode, tmp_path / "a", epochs=4)


def test_training_stops_early_and_returns_the_best_epoch(episode, tmp_path):
    levels = []

    def validate(params):
        levels.append(float(params["level"]))
        return abs(len(levels) - 2.0)

    trained = run(episode, tmp_path, validate, epochs=20, patience=3)
    assert (trained.epoch, len(trained.history), trained.params["level"]) == (2, 5, levels[1])
    assert 0 < levels[1] < levels[-1]


def test_a_loss_that_is_not_finite_stops_the_run_and_keeps_the_last_good_epoch(episode, tmp_path):
    def spoil(params):
        if params["level"] > 0.45:
            episode.series.targets[0] = np.inf
        return 0.0

    with pytest.raises(
        InputError, match=r"not finite in epoch 3\. The checkpoint of epoch 2 is kept"
    ):
        run(episode, tmp_path, spoil, epochs=9)
    assert 0 < run(episode, tmp_path, epochs=2).params["level"] < 1


def test_training_finds_the_level_with_the_least_loss(episode, tmp_path):
    trained = run(episode, tmp_path, epochs=100, batch_size=7, learning_rate=0.5)
    assert trained.params["level"] == pytest.approx(140 / 28, abs=0.2)  # The mean of the values.


def test_training_can_start_from_given_parameters(episode, tmp_path):
    settings, initial = Settings(1, 7, learning_rate=0.1), {"level": np.float32(9)}
    trained = train(Level(), lambda _: episode, settings, tmp_path, quiet=True, initial=initial)
    assert trained.params["level"] == pytest.approx(8.9)  # Adam's first step is the rate.


def test_sigterm_saves_the_finished_epochs_and_the_run_resumes_exactly(episode, tmp_path):
    def preempt(params):
        if params["level"] > 0.45:
            assert signal.getsignal(signal.SIGTERM) != signal.SIG_DFL, "it would end the tests"
            signal.raise_signal(signal.SIGTERM)
        return -float(params["level"])

    with pytest.raises(SystemExit) as stop:
        run(episode, tmp_path / "a", preempt, epochs=9)
    assert stop.value.code == 143 and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert checkpoints.saved_epochs(tmp_path / "a") == 2
    resumed, unbroken = (
        run(episode, tmp_path / name, lambda params: -float(params["level"]), epochs=9)
        for name in "ab"
    )
    assert resumed.params == unbroken.params and resumed.params["level"] > 1


def test_a_programs_own_handler_of_sigterm_is_left_alone(episode, tmp_path):
    heard = []
    signal.signal(signal.SIGTERM, lambda *_: heard.append(True))
    try:
        trained = run(episode, tmp_path, lambda _: signal.raise_signal(signal.SIGTERM) or 0.0)
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    assert len(heard) == len(trained.history) == 3


@pytest.mark.parametrize(
    ("version", "message"), [(2, "format version 2"), (None, "cannot be read")]
)
def test_a_later_or_damaged_checkpoint_gets_a_clear_error(episode, tmp_path, version, message):
    run(episode, tmp_path)
    path = tmp_path / "checkpoints/3/progress/metadata"
    path.write_text(json.dumps({"format_version": version}) if version else "{")
    with pytest.raises(InputError, match=message):
        run(episode, tmp_path)


def test_a_second_run_is_kept_out_of_a_work_folder(tmp_path):
    with checkpoints.locked(tmp_path), pytest.raises(InputError, match="another run is using"):
        checkpoints.locked(tmp_path).__enter__()
