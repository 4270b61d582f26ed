"""Shops with promotions: forecast sales under a plan, and ask what the promotions add.

Twelve made-up shops differ in size, sell most at weekends, and sell 80% more on a promotion day.
The promotions are planned ahead, so they are a known covariate.
"""

import numpy as np
import pandas as pd

import acssm_jax

WEEKDAYS = np.array([0.8, 0.8, 0.9, 1.0, 1.1, 1.4, 1.0])
LIFT = 0.8


def make_sales(shops: int = 12, days: int = 154) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product(
        [[f"shop {k:02}" for k in range(shops)], pd.date_range("2025-01-06", periods=days)],
        names=["shop", "day"],
    ).to_frame(index=False)
    rows["promo"] = rng.random(len(rows)) < 0.15
    size = np.repeat(np.geomspace(20, 500, shops), days)
    rate = size * WEEKDAYS[rows["day"].dt.day_of_week] * (1 + LIFT * rows["promo"])
    return rows.assign(sold=rng.poisson(rate))


def main() -> dict[str, float]:
    sales = make_sales()
    is_past = sales["day"] <= sales["day"].max() - pd.Timedelta(days=14)
    history, truth = sales[is_past], sales[~is_past]
    plan = truth[["shop", "day", "promo"]]

    model = acssm_jax.fit(history, id="shop", time="day", known="promo", horizon="14d", quiet=True)
    print(model, end="\n\n")

    ahead = model.forecast(history, horizon="14d", future=plan, quantiles=[0.1, 0.5, 0.9])
    ahead = ahead.merge(truth)
    print(ahead.head(7).to_string(index=False, float_format="%.1f"), end="\n\n")

    without = model.forecast(history, horizon="14d", future=plan.assign(promo=False))
    on_promotion = ahead["promo"]
    lift = (ahead["mean"] / without["mean"])[on_promotion].mean() - 1
    error = (ahead["q50"] - ahead["sold"]).abs().sum() / ahead["sold"].sum()
    print(f"A promotion adds {lift:.0%} to a day's sales. The truth is {LIFT:.0%}.")
    print(f"The forecast's error is {error:.1%} of what was sold.")

    model.plot(history, horizon="14d", future=plan, out="shops.png")
    return {"lift": lift, "error": error}


if __name__ == "__main__":
    main()
