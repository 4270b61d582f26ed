import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy import integrate, stats

from acssm_datasets import load, pendulum


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TFDS_DATA_DIR", str(tmp_path_factory.mktemp("pendulum")))
        return load("acssm_pendulum")


@pytest.fixture(scope="module")
def held_out(data):
    """The test part's times, frames, and angles from upright as its targets give them."""
    time, frames, targets = (
        np.stack([record[key] for record in data.splits["test"]])
        for key in ("time", "values", "targets")
    )
    return time, frames, np.arctan2(targets[..., 0], targets[..., 1]).astype(float) + np.pi


def pillow_picture(angle):
    """The protocol's picture by Pillow's line drawing, finer so that its rounding is small."""
    canvas = Image.new("F", (512, 512))
    tip = (256 + 4 * 55 * np.sin(angle), 256 - 4 * 55 * np.cos(angle))
    ImageDraw.Draw(canvas).line([(256, 256), tip], fill=255.0, width=4 * 8)
    return np.asarray(canvas.resize((24, 24), Image.Resampling.LANCZOS)).clip(0, 255)


def test_the_swing_matches_an_adaptive_solver():
    rng = np.random.default_rng(0)
    start, kicks = np.array([0.3, 2.0, 5.0]), rng.normal(0, 0.1, (3, 100))

    def derivative(_, state):
        return np.concatenate([state[3:], 29.43 * np.sin(state[:3]) - 0.1 * state[3:]])

    state, expected = np.concatenate([start, np.zeros(3)]), []
    for kick in kicks.T:
        expected.append(state[:3])
        state = state + np.concatenate([np.zeros(3), kick])
        state = integrate.solve_ivp(derivative, (0, 0.01), state, rtol=1e-10, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(pendulum.swing(start, kicks), np.transpose(expected), atol=2e-3)


def test_records_have_the_protocol_s_counts_and_layout(data, held_out):
    time, frames, _ = held_out
    assert [len(records) for records in data.splits.values()] == [2000, 1000, 1000]
    assert (data.variables, data.targets, data.classes) == ((), ("sin", "cos"), ())
    assert (frames.shape, frames.dtype, time.dtype) == ((1000, 50, 24, 24), np.uint8, np.float32)
    assert (np.diff(time) > 0).all()
    np.testing.assert_allclose(np.bincount(time.astype(int).ravel()), np.full(100, 500), atol=65)


def test_no_swing_occurs_twice(data):
    swings = {record["targets"].tobytes() for part in data.splits.values() for record in part}
    assert len(swings) == 4000


def test_the_first_five_frames_are_clean_pictures_of_the_target(held_out):
    time, frames, angles = (array[:40] for array in held_out)
    errors = np.abs(frames[time < 5] - np.stack(list(map(pillow_picture, angles[time < 5]))))
    assert errors.mean() < 1
    assert errors.max() < 45


def test_angles_start_uniform_and_get_kicks_of_the_right_size(held_out):
    time, _, angles = held_out
    assert stats.kstest(angles[time == 0], "uniform", (0, 2 * np.pi)).pvalue > 0.01
    # Over three adjacent frames, the change in velocity is the force's doing plus one kick.
    velocity = np.diff(np.unwrap(angles)) / 0.01
    force = 29.43 * np.sin(angles[:, 1:-1]) - 0.1 * velocity[:, :-1]
    kicks = (np.diff(velocity) - 0.01 * force)[time[:, 2:] - time[:, :-2] == 2]
    assert kicks.std() == pytest.approx(0.1, rel=0.03)


def test_the_noise_matches_a_plain_simulation_of_its_strength(held_out):
    rng = np.random.default_rng(1)
    expected = []
    for _ in range(1000):
        walk, low, high = rng.uniform(), rng.uniform(0, 0.25), rng.uniform(0.75, 1)
        for step in rng.uniform(-0.2, 0.2, 99):
            walk = min(max(walk + step, 0), 1)
            expected.append(1 - min(max((walk - low) / (high - low), 0), 1))
    time, frames, _ = held_out
    # The rod never reaches the corners, so they show the noise alone.
    corners = frames[time >= 5][:, [0, 1, -2, -1]][:, :, [0, 1, -2, -1]].reshape(-1, 16) / 255
    assert (corners.max(axis=1) == 0).mean() == pytest.approx(
        np.mean(np.less(expected, 0.002)), abs=0.02
    )
    assert corners.mean() == pytest.approx(np.mean(expected) / 2, rel=0.05)
    assert np.square(corners).mean() == pytest.approx(np.square(expected).mean() / 3, rel=0.05)


def test_generating_twice_gives_the_same_records(monkeypatch):
    monkeypatch.setattr(pendulum, "SIZES", {"train": 2, "valid": 1, "test": 1})
    monkeypatch.setattr(pendulum, "_DRAWN_ANGLES", 36)
    np.testing.assert_equal(pendulum.AcssmPendulum().read([]), pendulum.AcssmPendulum().read([]))
