"""A user's program, written against release 098f821. Add to it, and change nothing that is here.

Each function returns what a later release must still return. It may return more keys.
"""

import contextlib
import io
import json
import runpy
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import acssm_jax
from acssm_jax import Moments, Potentials
from acssm_jax.nn import AmortizedModel, Answers, ExactLayer, ExactModel, from_grid
from acssm_jax.tables.io import Columns, read_table


def acssm(*words):
    """What the command prints."""
    printed = io.StringIO()
    with mock.patch.object(sys, "argv", ["acssm", *map(str, words)]):
        try:
            with contextlib.redirect_stdout(printed):
                runpy.run_module("acssm_jax", run_name="__main__")
        except SystemExit as stop:
            assert not stop.code
    return printed.getvalue()


def keys(result):
    return {k: keys(v) for k, v in result.items()} if isinstance(result, dict) else None


def cells(frame):
    return json.loads(frame.to_json(orient="split", index=False, date_format="iso", date_unit="s"))


def ponds():
    """Sines of integers, which no library's next release will change."""
    pond, day = np.divmod(np.arange(12 * 24), 24)
    rows = pd.DataFrame(
        {
            "pond": [f"p{k:02}" for k in pond],
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(day, "D"),
            "depth": (np.sin(5 * pond + 0.3 * day) + pond % 3 - 1).round(3),
            "salt": np.where((pond + day) % 5, 50 + 10 * np.sin(pond + 0.7 * day), np.nan).round(2),
        }
    )
    return rows[(pond + day) % 4 != 0]


def pure_functions():
    dt, decay = jnp.array([0.5, 2.0, 0.1]), jnp.array([0.1, 1.0])
    prior = dt, decay, jnp.ones((3, 2)), Moments(mean=jnp.zeros(2), var=jnp.ones(2))
    seen = Potentials(mean=jnp.ones((3, 2)), precision=jnp.array([[4.0, 0], [0, 0], [4.0, 4.0]]))
    posterior, key = acssm_jax.condition(*prior, seen, diffusion=0.7), jax.random.key(0)

    def cost():
        return acssm_jax.control_cost(key, posterior, lambda t, x: -x, num_samples=4, substeps=2)

    found = {
        method: acssm_jax.moments_scan(*prior, diffusion=0.7, method=method)
        for method in ("auto", "sequential", "associative")
    }
    found |= {
        "filtered": posterior.filtered,
        "smoothed": posterior.smoothed,
        "log_evidence": posterior.log_evidence,
        "log_h": acssm_jax.log_h(posterior, 1.0, jnp.ones(2)),
        "optimal_control": acssm_jax.optimal_control(posterior, 1.0, jnp.ones(2)),
        "paths": jax.eval_shape(lambda: acssm_jax.sample_paths(key, posterior, 5)).shape,
        "cost": jax.eval_shape(cost).shape,
    }
    return {name: np.asarray(value).tolist() for name, value in found.items()}


def flax_modules():
    """The shapes of each module's parameters and results."""
    values, key = jnp.array([[[0.3], [jnp.nan], [-1.0]]]), jax.random.key(0)
    inputs = from_grid(jnp.array([[0.0, 1.5, 4.0]]), values, ~jnp.isnan(values))
    ones = jnp.ones((1, 3, 1))
    answers = Answers(ones, ones, labels=jnp.zeros((1, 3), int), label_weights=jnp.zeros((1, 3)))

    def use(model):
        prediction, params = model.init_with_output(key, *inputs)
        rngs = {"noise": key, "dropout": key}
        terms = model.apply(params, *inputs, answers, method="loss", rngs=rngs)
        return {"prediction": prediction._asdict(), "terms": terms, **params}

    def use_all():
        layer = ExactLayer(coordinates=2, time_scales=(1.0, 10.0))
        rows = jnp.ones((1, 3)), jnp.ones((1, 3, 4)), jnp.ones((1, 3), bool)
        (rows, track), params = layer.init_with_output(key, *rows)
        return {
            "exact": use(ExactModel(outputs=1, scheme="full", time_scales=(1.0, 10.0))),
            "amortized": use(AmortizedModel(outputs=1)),
            "layer": {"rows": rows, "smoothed": track.posterior.smoothed.mean, **params},
        }

    return jax.tree.map(lambda array: list(array.shape), jax.eval_shape(use_all))


def saved_model(folder):
    model, history = acssm_jax.load(folder), ponds().query("pond < 'p02'").groupby("pond").head(8)
    ahead = model.forecast(history, horizon="2d", every="1d")
    at = ahead[["pond", "day"]]
    found = {
        "scores": model.scores,
        "forecast": cells(ahead),
        "predict": cells(model.predict(history, at=at.head(1))),
        "sample": list(model.sample(history, at=at, num_samples=2, seed=0)),
    }
    if folder.name == "exact":
        live = model.stream()
        live.update(history)
        found |= {"stream": cells(live.predict(at=at)), "impute": cells(model.impute(history))}
    else:
        found["impute"] = cells(model.impute(history))
    return found


def default_model(folder):
    """The columns and keys of whichever model is the default."""
    rows, table, out = ponds(), folder / "ponds.csv", folder / "out.csv"
    rows.to_csv(table, index=False)
    options = {"epochs": 1, "seed": 0, "out": folder / "model", "quiet": True}
    model = acssm_jax.fit(table, id="pond", time="day", values=["depth", "salt"], **options)
    acssm("predict", folder / "model", table, "--horizon", "2d", "--every", "1d", "--out", out)
    at, live = pd.read_csv(out)[["pond", "day"]], model.stream()
    live.update(rows)
    return {
        "scores": keys(model.scores),
        "evaluate": keys(model.evaluate(rows)),
        "evaluate --json": keys(json.loads(acssm("evaluate", folder / "model", table, "--json"))),
        "inspect": keys(json.loads(acssm("inspect", table, "--id=pond", "--time=day", "--json"))),
        "read_table": read_table(table, Columns(time="day", id="pond")).values.shape[1],
        "forecast": [list(pd.read_csv(out)), len(at)],
        "impute": [list(filled := model.impute(rows)), len(filled)],
        "sample": [list(paths := model.sample(rows, at=at, num_samples=2, seed=0)), len(paths)],
        "stream": [list(now := live.predict(at=at)), len(now)],
    }
