"""USHCN: five weather variables at 730 days of four years. Time is in days."""

from ml_collections import ConfigDict

from experiments.configs.common import base_config, use_paper_recipe

YEAR = 365.25


def get_config(words: str = "") -> ConfigDict:
    config = base_config("ushcn", words, tasks=("extrapolation", "interpolation"))
    config.data.update(cut_step=365, season=YEAR)

    if config.model == "amortized":
        config.epochs, config.batch_size = 14, 25
        config.network.update(width=20, bases=20, time_scale=0.3)
        config.training.update(optimizer="muon", learning_rate=8e-3, micro_batch=13)
        if config.task == "interpolation":
            config.epochs, config.batch_size = 10, 8
            config.training.update(learning_rate=6e-3, micro_batch=4)
        else:
            config.data.periods = (YEAR, YEAR / 2)
        use_paper_recipe(config, epochs=500, batch_size=50)
    elif config.model == "exact":
        config.epochs = 30
        config.batch_size = 16
        config.data.update(cut_spread=200.0, most_queries=192, periods=(YEAR, YEAR / 2))
        config.network.update(time_scales=(1.0, 365.0), cycles=(YEAR, YEAR / 2))
        config.network.update(width=32, coordinates=16, decoder_width=64)
        config.training.update(
            optimizer="muon", learning_rate=5e-3, weight_decay=0.05, micro_batch=4
        )
    return config
