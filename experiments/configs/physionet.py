"""PhysioNet 2012: 37 clinical variables over two days. Time is in hours."""

from ml_collections import ConfigDict

from experiments.configs.common import base_config


def get_config(words: str = "") -> ConfigDict:
    config = base_config("physionet", words, tasks=("extrapolation", "interpolation"))
    config.data.update(cut_time=24.0, zero_counts=config.protocol == "paper")
    config.batch_size = 100
    config.training.update(micro_batch=25, optimizer="muon")

    if config.model == "amortized":
        config.epochs = 20 if config.task == "extrapolation" else 40
        config.network.update(width=24, bases=20, time_scale=0.2)
        config.training.update(learning_rate=6e-3, buckets=4)
    else:
        config.epochs = 8 if config.task == "extrapolation" else 18
        config.data.update(cut_spread=10.0, most_queries=32, periods=(24.0, 192.0))
        config.network.update(time_scales=(0.5, 24.0), clip=12.0)
        config.training.update(learning_rate=5e-3, weight_decay=0.05, buckets=2)
        if config.task == "extrapolation":
            # The second day is mostly noise, which a free network soon learns by heart.
            config.data.drop, config.network.dropout, config.training.weight_decay = 0.1, 0.2, 0.3
    return config
