"""The scans through `jax.export`: once for all sizes, and for a process without this package."""

import subprocess
import sys

import chex
import jax
import numpy as np
import pytest
from jax import export

from acssm_jax import Moments, Potentials, condition, moments_scan, sample_paths

SHAPES = ("b, t", "b, t, d", "b, t, d", Moments("d", "b, d"), Potentials("b, t, d", "b, t, d"))


def arguments(batch, length, width):
    rng, shape = np.random.default_rng(0), (batch, length, width)
    dt, decay, control, seen, precision = (rng.random(x) for x in (shape[:2], *[shape] * 4))
    return dt, decay, control, Moments(seen[0, 0], decay[:, 0]), Potentials(seen, precision)


def for_any_size(function):
    return export.export(jax.jit(function))(*export.symbolic_args_specs(arguments(1, 1, 1), SHAPES))


def everything(*args, method):
    posterior = condition(*args, method=method)
    paths = sample_paths(jax.random.key(0), posterior, 2, method=method)
    return moments_scan(*args[:4], method=method), posterior, paths


@pytest.mark.parametrize("method", ["auto", "associative"])
def test_one_export_serves_every_batch_length_and_width(method):
    exported = for_any_size(lambda *args: everything(*args, method=method))
    restored = export.deserialize(exported.serialize())
    for shape in [(1, 1, 1), (3, 11, 2)]:
        args = arguments(*shape)
        expected = jax.jit(lambda *args: everything(*args, method="sequential"))(*args)
        chex.assert_trees_all_close(restored.call(*args), expected, atol=1e-10)


@pytest.mark.parametrize("method", ["auto", "associative", "pallas"])
def test_an_exported_function_brings_its_gradient(method):
    def total(*args, method=method):
        return condition(*args, method=method).log_evidence.sum()

    restored, args = (
        export.deserialize(for_any_size(total).serialize(vjp_order=1)),
        arguments(2, 5, 3),
    )
    expected = jax.jit(jax.grad(lambda *args: total(*args, method="sequential"), 1))(*args)
    np.testing.assert_allclose(jax.grad(restored.call, 1)(*args), expected, atol=1e-10)


def test_an_exported_function_runs_in_a_process_without_this_package(tmp_path):
    def integral(dt):
        return moments_scan(dt, 0.0, 3.0, Moments(0.0, 0.0)).mean[:, 0]

    anything = jax.ShapeDtypeStruct(export.symbolic_shape("t"), np.float32)
    with jax.enable_x64(False):
        (tmp_path / "saved").write_bytes(export.export(jax.jit(integral))(anything).serialize())
    code = """
import sys, jax, numpy
sys.modules["acssm_jax"] = None
print(jax.export.deserialize(open("saved", "rb").read()).call(numpy.float32([1, 2, 4])).tolist())
"""
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert printed.strip() == "[3.0, 9.0, 21.0]"
