"""Human Activity: a label for each of 50 readings of four tags. Time is in 10 ms."""

from ml_collections import ConfigDict

from experiments.configs.common import base_config


def get_config(words: str = "") -> ConfigDict:
    config = base_config("activity", words, tasks=("classification",))
    config.data.builder += "/windows" if config.protocol == "paper" else "/recordings"
    config.batch_size = 64
    config.training.update(optimizer="muon", clip_norm=1.0, micro_batch=32)

    if config.model == "amortized":
        config.epochs = 20
        config.network.update(width=288, bases=256, blocks=1, encoder_depth=1, decoder_depth=0)
        config.network.update(dropout=0.2, time_scale=1 / 221, initial_var=1.0)
        config.training.update(learning_rate=2e-3, weight_decay=0.1, quick_compile=False)
    else:
        config.epochs = 16
        config.network.update(time_scales=(3.0, 150.0), rotate=True, decoder_width=96)
        config.training.learning_rate = 5e-3
        if config.protocol == "strict":
            # New recordings differ from the fifteen in training far more than new windows do.
            config.data.update(noise=0.25, drop=0.15)
            config.network.dropout, config.training.weight_decay = 0.1, 0.3
        else:
            config.epochs = 30
            config.data.update(noise=0.1, drop=0.1)
            config.network.update(width=96, coordinates=48)
            config.training.update(weight_decay=0.1, quick_compile=False)
    return config
