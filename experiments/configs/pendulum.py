"""Pendulum: the angle at each of 50 noisy frames. Time is the frame's index."""

from ml_collections import ConfigDict

from experiments.configs.common import base_config


def get_config(words: str = "") -> ConfigDict:
    config = base_config("pendulum", words, tasks=("regression",))
    config.batch_size = 50
    config.training.update(micro_batch=5)

    if config.model == "amortized":
        config.epochs = 50
        config.network.update(width=20, bases=15, decoder_depth=1, time_scale=0.1)
        config.training.update(learning_rate=3e-3, weight_decay=0.01)
    else:
        config.epochs, config.batch_size = 20, 20
        config.network.update(time_scales=(2.0, 50.0), width=48, coordinates=24, layers=2)
        config.network.update(decoder_width=48)
        config.training.update(optimizer="muon", learning_rate=5e-3, weight_decay=0.05)
    return config
