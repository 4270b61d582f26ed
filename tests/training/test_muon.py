import subprocess
import sys

import chex
import jax
import numpy as np
import optax

from acssm_jax.training import muon

SHAPES = {"wide": (19, 53), "tall": (31, 9), "narrow": (3, 20), "vector": (5,)}


def optaxs(weight_decay):
    def marks(params):
        mark = optax.contrib.MuonDimensionNumbers()
        return jax.tree.map(lambda x: mark if x.ndim == 2 and min(x.shape) >= 8 else None, params)

    options = {"muon_weight_dimension_numbers": marks, "consistent_rms": 0.2}
    return optax.contrib.muon(1.0, adam_b2=0.99, weight_decay=weight_decay, **options)


def two_steps(optimizer):
    rng = np.random.default_rng(0)
    params, first, second = (
        {name: rng.standard_normal(shape, np.float32) for name, shape in SHAPES.items()}
        for _ in range(3)
    )
    _, state = optimizer.update(first, optimizer.init(params), params)
    return optimizer.update(second, state, params)


def test_the_updates_and_the_state_are_optaxs():
    ours, theirs = (jax.jit(lambda x=x: two_steps(x(0.1)))() for x in (muon.muon, optaxs))
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    chex.assert_trees_all_close(ours, theirs, atol=2e-5)


def test_three_devices_that_share_the_matrices_all_get_the_whole_update():
    code = f"""
import jax, numpy as np, runpy
jax.config.update("jax_num_cpu_devices", 3)
tests = runpy.run_path({__file__!r})
muon, two_steps = tests["muon"], tests["two_steps"]
muon.WORTH_SHARING = 0
shared = jax.pmap(lambda _: two_steps(muon.muon(0.1))[0], muon.AXIS)
assert "all_reduce" in shared.lower(np.zeros(3)).as_text()
found, alone = shared(np.zeros(3)), jax.jit(lambda: two_steps(muon.muon(0.1))[0])()
print(max(abs(np.asarray(found[name]) - np.asarray(alone[name])).max() for name in alone))
"""
    assert float(subprocess.check_output([sys.executable, "-c", code])) < 2e-5


def test_singular_values_end_near_one():
    matrix = np.random.default_rng(0).standard_normal((40, 90), np.float32)
    found = muon.orthogonalized(jax.numpy.asarray(matrix / np.linalg.norm(matrix)))
    np.testing.assert_allclose(np.linalg.svd(found, compute_uv=False), 1, atol=0.35)
