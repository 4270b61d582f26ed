"""Orders with holidays: from a raw log to a forecast, its components and its anomalies.

A made-up German bakery logs each order as it comes. It sells most on Saturdays and is shut on
public holidays, when the log has no row. One day a fair brought a crowd, and on another the till
was broken from the morning on.
"""

import holidays
import numpy as np
import pandas as pd

import acssm_jax

WEEKDAYS = np.array([0.9, 0.85, 0.9, 1.0, 1.15, 1.5, 0.7])
ODD_DAYS = {"2024-09-12": 2.0, "2025-02-05": 0.2}


def make_orders(until: str) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    days = pd.date_range("2023-01-02", until)
    rate = pd.Series(np.linspace(100, 130, len(days)) * WEEKDAYS[days.day_of_week], days)
    rate[days.isin(pd.to_datetime(list(holidays.Germany(years=set(days.year)))))] = 0
    for day, factor in ODD_DAYS.items():
        rate[day] *= factor
    placed = days.repeat(rng.poisson(rate))
    placed += pd.to_timedelta(rng.uniform(7, 18, len(placed)), "h").round("s")
    loaves = rng.integers(1, 4, len(placed))
    return pd.DataFrame({"placed": placed, "loaves": loaves}).sort_values("placed")


def main() -> dict[str, object]:
    everything = make_orders(until="2025-05-04")
    is_past = everything["placed"] < "2025-04-14"
    orders, later = everything[is_past], everything[~is_past]
    print(orders.head(3).to_string(index=False), end="\n\n")

    model = acssm_jax.fit(
        orders, time="placed", aggregate="sum", every="1d", holidays="DE", horizon="21d", quiet=True
    )
    print(model, end="\n\n")

    # The three weeks ahead hold Easter and the first of May.
    ahead = model.forecast(orders, horizon="21d").set_index("placed")
    parts = model.components(orders, horizon="21d")
    why = parts.pivot(index="placed", columns="component", values="effect")
    why["forecast"] = ahead["q50"]
    why["sold"] = later.groupby(later["placed"].dt.floor("D"))["loaves"].sum()
    why = why.fillna({"sold": 0})
    print(why.head(9).to_string(float_format="%.0f"), end="\n\n")

    odd = model.anomalies(orders, level=0.999)
    print(odd.to_string(index=False, float_format="%.0f"), end="\n\n")

    error = (why["forecast"] - why["sold"]).abs().sum() / why["sold"].sum()
    print(f"The forecast's error is {error:.1%} of what was sold.")

    model.plot(orders, horizon="21d", out="forecast.png")
    model.plot(orders, horizon="21d", components=True, out="components.png")
    model.plot(orders, anomalies=True, level=0.999, out="anomalies.png")
    return {"error": error, "why": why, "odd_days": set(odd["placed"].dt.strftime("%F"))}


if __name__ == "__main__":
    main()
