"""Sensors with outages: fill the gaps on an even grid, and then follow the sensors live.

Three made-up rooms report temperature and humidity every hour. Some reports never arrive, and one
room's thermometer is dead for two days, while its hygrometer still works.
"""

import numpy as np
import pandas as pd

import acssm_jax

KEYS = ["room", "time"]


def make_readings(hours: int = 24 * 28) -> pd.DataFrame:
    rng, frames = np.random.default_rng(0), []
    time = pd.date_range("2025-03-01", periods=hours, freq="h")
    for room in ("attic", "cellar", "hall"):
        weather = np.convolve(rng.normal(0, 0.3, hours + 47), np.hanning(48), "valid")
        warmth = 3 * np.sin(2 * np.pi * (time.hour - 9) / 24) + weather
        temperature = (18 + warmth + rng.normal(0, 0.2, hours)).round(1)
        humidity = (55 - 3 * warmth + rng.normal(0, 1, hours)).round(1)
        columns = {"room": room, "time": time, "temperature": temperature, "humidity": humidity}
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def main() -> dict[str, float]:
    truth = make_readings()
    dead = (truth["room"] == "attic") & truth["time"].between("2025-03-24", "2025-03-26")
    received = truth.assign(temperature=truth["temperature"].mask(dead))
    received = received.sample(frac=0.9, random_state=0).sort_values(KEYS)

    model = acssm_jax.fit(received, id="room", time="time", quiet=True)
    print(model, end="\n\n")

    filled = model.impute(received, every="1h", wide=True)
    outage = truth[dead].merge(filled, on=KEYS, suffixes=("", " filled"))
    shown = outage[[*KEYS, "temperature", "temperature filled"]][::8]
    print(shown.to_string(index=False, float_format="%.1f"), end="\n\n")
    error = (outage["temperature filled"] - outage["temperature"]).abs().mean()
    line = truth["temperature"].mask(dead).interpolate()
    line_error = (line - truth["temperature"])[dead].abs().mean()
    print(f"Error in the outage: {error:.2f} degrees. A straight line's is {line_error:.2f}.\n")
    last_week = received[received["time"] >= "2025-03-22"]
    model.plot(last_week, every="1h", out="sensors.png")

    # A stream keeps a fixed size for each room, and outlives the program.
    live = model.stream()
    live.update(received)
    live.save("rooms.stream")
    live = model.stream("rooms.stream")
    live.update(pd.DataFrame({"room": ["hall"], "time": "2025-03-29 00:00", "temperature": 15.0}))
    soon = live.predict(pd.DataFrame({"room": ["hall"], "time": "2025-03-29 01:00"}))
    print(soon.to_string(index=False, float_format="%.1f"))
    return {"error": error, "line_error": line_error}


if __name__ == "__main__":
    main()
