"""The scans on four CPU devices. JAX fixes its devices when it starts, so these run in a process of
their own, which the first test starts.
"""

import os
import re
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

from acssm_jax import Moments, Potentials, condition, moments_scan, sample_paths
from acssm_jax.core import native

DEVICES = 4
BATCH, LENGTH, WIDTH = 4, 8, 12
SPLITS = {"batch": ("x", None, None), "time": (None, "x", None), "coordinates": (None, None, "x")}
KINDS = {"explicit": AxisType.Explicit, "automatic": AxisType.Auto}


def scanned(args, method):
    return moments_scan(*args[:4], method=method)


def conditioned(args, method):
    return condition(*args, method=method)[:3]


def sampled(args, method):
    return sample_paths(jax.random.key(0), condition(*args, method=method), 3, method=method)


def arguments(batch=BATCH, width=WIDTH, rotates=False):
    rng, shape = np.random.default_rng(0), (batch, LENGTH, width)
    dt, decay, precision = (rng.random(x, np.float32) + 0.1 for x in (shape[:2], shape, shape))
    control, seen = rng.standard_normal((2, *shape), np.float32)
    initial = Moments(control[0, 0], precision[:, 0])
    return (
        dt,
        decay + 1j * seen if rotates else decay,
        control,
        initial,
        Potentials(seen, precision),
    )


def shardings(mesh, batch, time, coordinates):
    full = jax.P(batch, time, coordinates)
    initial = Moments(jax.P(coordinates), jax.P(batch, coordinates))
    specs = jax.P(batch, time), full, full, initial, Potentials(full, full)
    return jax.tree.map(lambda spec: jax.NamedSharding(mesh, spec), specs)


def with_gradient(function, method):
    def total(args):
        results = function(args, method)
        return sum(jnp.sin(x.real).sum() for x in jax.tree.leaves(results)), results

    return jax.grad(total, has_aux=True)


def run(function, args, **options):
    """The results, and the names of the operations that the compiled program holds."""
    compiled = jax.jit(function, **options).lower(args).compile()
    return compiled(args), set(re.findall(r" ([a-z-]+)\(", compiled.as_text()))


def assert_as_on_one_device(found, function, args, expected={}):  # noqa: B006
    key = function, str(jax.tree.map(jax.typeof, args))
    if key not in expected:
        expected[key] = jax.device_get(jax.jit(with_gradient(function, "sequential"))(args))
    chex.assert_trees_all_close(jax.device_get(found), expected[key], rtol=2e-4, atol=2e-4)


def mesh_of(kind):
    return jax.make_mesh((DEVICES,), ("x",), (KINDS[kind],))


class OnFourDevices:
    @pytest.mark.parametrize("method", ["auto", "sequential"])
    @pytest.mark.parametrize("function", [scanned, conditioned, sampled])
    @pytest.mark.parametrize("split", SPLITS)
    @pytest.mark.parametrize("kind", KINDS)
    def test_a_split_changes_no_answer_and_gathers_nothing(self, kind, split, function, method):
        mesh = mesh_of(kind)
        args = jax.device_put(arguments(), shardings(mesh, *SPLITS[split]))
        found, operations = run(with_gradient(function, method), args)
        assert_as_on_one_device(found, function, arguments())
        rows = jax.tree.leaves(found[1])[0]
        spec = jax.P(*[None] * (rows.ndim - 3), *SPLITS[split])
        assert rows.sharding.is_equivalent_to(jax.NamedSharding(mesh, spec), rows.ndim)
        if split != "time":
            assert not operations & {"all-gather", "all-to-all", "collective-permute"}
        if method == "auto" and native.library():
            assert "custom-call" in operations

    @pytest.mark.parametrize("split", SPLITS)
    @pytest.mark.parametrize("kind", KINDS)
    def test_the_kernel_draws_the_same_paths_however_they_are_split(self, kind, split):
        args = jax.device_put(arguments(), shardings(mesh_of(kind), *SPLITS[split]))
        found, operations = run(lambda args: sampled(args, "auto"), args)
        np.testing.assert_allclose(found, sampled(arguments(), "sequential"), atol=1e-4)
        assert split == "time" or "all-gather" not in operations

    @pytest.mark.parametrize("method", ["associative", "pallas"])
    @pytest.mark.parametrize("split", SPLITS)
    @pytest.mark.parametrize("kind", KINDS)
    def test_the_accelerators_methods_are_split_too(self, kind, split, method):
        args = jax.device_put(arguments(), shardings(mesh_of(kind), *SPLITS[split]))
        found, operations = run(with_gradient(scanned, method), args)
        assert_as_on_one_device(found, scanned, arguments())
        assert split == "time" or "all-gather" not in operations

    @pytest.mark.parametrize("kind", KINDS)
    def test_with_time_split_the_devices_trade_rows_for_series(self, kind):
        args = jax.device_put(arguments(), shardings(mesh_of(kind), *SPLITS["time"]))
        _, operations = run(lambda args: scanned(args, "auto"), args)
        assert "all-to-all" in operations and "all-gather" not in operations

    @pytest.mark.parametrize("kind", KINDS)
    def test_a_lone_series_that_cannot_be_traded_is_gathered(self, kind):
        args = arguments(batch=1, width=3)
        placed = jax.device_put(args, shardings(mesh_of(kind), *SPLITS["time"]))
        assert_as_on_one_device(run(with_gradient(sampled, "auto"), placed)[0], sampled, args)

    @pytest.mark.parametrize("kinds", [("explicit",) * 2, ("automatic",) * 2, tuple(KINDS)])
    def test_a_mesh_in_use_splits_series_and_rotating_coordinates_at_once(self, kinds):
        mesh = jax.make_mesh((2, 2), ("x", "y"), tuple(KINDS[kind] for kind in kinds))
        args = jax.device_put(arguments(rotates=True), shardings(mesh, "x", None, "y"))
        with jax.set_mesh(mesh):
            found, operations = run(with_gradient(sampled, "auto"), args)
        assert_as_on_one_device(found, sampled, arguments(rotates=True))
        assert "all-gather" not in operations

    @pytest.mark.parametrize("method", ["auto", "sequential"])
    def test_a_split_that_only_jit_is_told_of_is_followed(self, method):
        told = (shardings(mesh_of("automatic"), *SPLITS["time"]),)
        found, _ = run(with_gradient(scanned, method), arguments(), in_shardings=told)
        assert_as_on_one_device(found, scanned, arguments())

    @pytest.mark.parametrize("method", ["auto", "sequential"])
    @pytest.mark.parametrize("kind", KINDS)
    def test_vmap_over_a_split_batch_gathers_nothing(self, kind, method):
        def mapped(args, method):
            axes = ((0, 0, 0, Moments(None, 0), 0),)
            return jax.vmap(lambda args: conditioned(args, method), axes)(args)

        args = jax.device_put(arguments(), shardings(mesh_of(kind), *SPLITS["batch"]))
        found, operations = run(with_gradient(mapped, method), args)
        assert_as_on_one_device(found, conditioned, arguments())
        assert "all-gather" not in operations

    @pytest.mark.parametrize("method", ["auto", "sequential"])
    def test_arguments_on_an_explicit_mesh_need_not_be_split(self, method):
        args = jax.device_put(arguments(), shardings(mesh_of("explicit"), None, None, None))
        assert_as_on_one_device(run(with_gradient(sampled, method), args)[0], sampled, arguments())

    @pytest.mark.parametrize("kind", KINDS)
    def test_arguments_may_be_split_in_different_ways_or_not_at_all(self, kind):
        dt, decay, control, *rest = arguments()
        by_time, by_series = (shardings(mesh_of(kind), *SPLITS[x]) for x in ("time", "batch"))
        args = jax.device_put(dt, by_time[0]), decay, jax.device_put(control, by_series[2]), *rest
        assert_as_on_one_device(run(with_gradient(sampled, "auto"), args)[0], sampled, arguments())

    @pytest.mark.parametrize("kind", KINDS)
    def test_a_split_function_can_be_exported(self, kind):
        args = jax.device_put(arguments(), shardings(mesh_of(kind), *SPLITS["time"]))
        exported = jax.export.export(jax.jit(with_gradient(scanned, "auto")))(args)
        assert_as_on_one_device(exported.call(args), scanned, arguments())


if os.environ.get("JAX_NUM_CPU_DEVICES") == str(DEVICES):
    TestOnFourDevices = OnFourDevices
else:

    def test_every_case_passes_on_four_devices():
        command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", __file__]
        environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(DEVICES)}
        ran = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert ran.returncode == 0, ran.stdout + ran.stderr
