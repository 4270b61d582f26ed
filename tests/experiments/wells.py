"""A config of a user's own, with its builder: made-up wells, and models as small as they come."""

import numpy as np

from acssm_datasets import SeriesBuilder, random_split
from experiments.configs.common import base_config


class MadeUpWells(SeriesBuilder):
    VARIABLES = ("depth", "salt")
    TIME_UNIT = "days"

    def read(self, files):
        # Sines of integers, which no library's next release will change.
        day, wells = np.arange(12), []
        for well in range(35):
            values = np.sin(well * 5 + day[:, None] * [0.3, 0.7]) * [1, 10] + [well % 3, 50]
            values[(well + day) % 5 == 0, 1] = np.nan
            rows = day[(well + day) % 4 != 0]
            wells.append({"id": f"w{well:02}", "time": rows, "values": values[rows]})
        return random_split(wells)


def get_config(words=""):
    config = base_config("wells", words, tasks=("extrapolation", "interpolation"))
    config.data.update(builder="made_up_wells", cut_time=6.0)
    config.epochs, config.batch_size = 3, 5
    config.training.update(learning_rate=1e-2, micro_batch=2)
    if config.model == "amortized":
        config.network.update(width=4, bases=2, blocks=1, encoder_depth=1, decoder_depth=1)
        config.network.dropout = 0.1
    else:
        config.network.update(width=8, coordinates=2, decoder_width=8, time_scales=(1.0, 6.0))
        config.training.optimizer = "muon"
    return config
