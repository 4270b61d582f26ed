"""Patients with doses and an outcome: compare two dosing plans, and give an early risk.

Each made-up patient is seen at uneven hours, and gets a dose at some visits. A dose raises the
drug's level, less so in a heavier patient, and then fades. Those who clear the drug slowly, which
the table does not say, tend to have a reaction.
"""

import numpy as np
import pandas as pd

import acssm_jax

VISITS = 16


def make_patients(count: int, seed: int) -> pd.DataFrame:
    rng, frames = np.random.default_rng(seed), []
    for patient in range(count):
        hour = np.append(0, np.cumsum(rng.integers(1, 6, VISITS - 1)))
        dose = rng.choice([0, 0, 0, 50, 100, 200], VISITS)
        weight, half_life = round(rng.uniform(50, 100)), 6 * rng.lognormal(0, 0.3)
        since = np.maximum(hour[:, None] - hour, 0)
        level = (0.5 ** (since / half_life) - np.exp(-since)) @ dose / weight
        columns = {
            "patient": patient,
            "hour": hour,
            "dose": dose,
            "weight": weight,
            "level": (level * rng.lognormal(0, 0.05, VISITS)).round(2),
            "reaction": "yes" if half_life + rng.normal(0, 0.5) > 7 else "no",
        }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def main() -> dict[str, float]:
    model = acssm_jax.fit(
        make_patients(200, seed=0),
        id="patient",
        time="hour",
        known="dose",
        static="weight",
        outcome="reaction",
        quiet=True,
    )
    print(model, end="\n\n")

    # New patients, after their first day. Their outcome is not known yet.
    new = make_patients(100, seed=1)
    so_far = new[new["hour"] <= 24].drop(columns="reaction")
    risk = model.outcome(so_far).query("label == 'yes'")
    risk = risk.merge(new[["patient", "reaction"]].drop_duplicates())
    print(risk.head().to_string(index=False, float_format="%.2f"), end="\n\n")
    mean_risk = risk.groupby("reaction")["probability"].mean()
    print(f"Mean risk: {mean_risk['yes']:.0%} with a reaction, {mean_risk['no']:.0%} without.\n")

    # One patient's next twelve hours, with one dose at the start.
    one = so_far[so_far["patient"] == 0]
    plan = pd.DataFrame({"patient": 0, "hour": one["hour"].max() + np.arange(2, 14, 2)})
    levels = pd.DataFrame({"hour": plan["hour"]})
    for dose in (0, 100, 200):
        plan["dose"] = [dose, 0, 0, 0, 0, 0]
        levels[f"after {dose}"] = model.predict(one, at=plan, wide=True)["level"]
    print(levels.to_string(index=False, float_format="%.2f"), end="\n\n")
    total = levels.sum()
    ratio = (total["after 200"] - total["after 0"]) / (total["after 100"] - total["after 0"])
    print(f"Twice the dose gives {ratio:.1f} times the rise. The truth is 2.")

    model.plot(one, at=plan, out="patient.png")
    return {"ratio": ratio, "risk_gap": mean_risk["yes"] - mean_risk["no"]}


if __name__ == "__main__":
    main()
