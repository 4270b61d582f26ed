"""Pendulum: the angle at each of 50 noisy frames. Time is the frame's index."""

from ml_collections import ConfigDict

from experiments.configs.common import base_config, use_paper_recipe


def get_config(words: str = "") -> ConfigDict:
    config = base_config("pendulum", words, tasks=("regression",))
    config.training.update(optimizer="muon", learning_rate=8e-3, quick_compile=False)

    if config.model == "amortized":
        config.epochs, config.batch_size = 60, 25
        config.network.update(width=20, bases=15, decoder_depth=1, time_scale=0.1)
        config.training.update(weight_decay=0.2, micro_batch=25)
        use_paper_recipe(config, epochs=500, batch_size=50, weight_decay=1e-2)
    elif config.model == "exact":
        config.epochs, config.batch_size, config.data.drop = 16, 20, 0.1
        config.network.update(time_scales=(2.0, 50.0), width=48, coordinates=24, layers=2)
        config.network.update(decoder_width=48, rotate=True)
        config.training.update(weight_decay=0.1, micro_batch=5)
    return config
