"""Human Activity: a label for each of 50 readings of four tags. Time is in 10 ms.

t-PatchGNN's benchmark forecasts the tags' positions instead, with time in ms.
"""

from ml_collections import ConfigDict

from experiments.configs.common import base_config, use_paper_recipe


def get_config(words: str = "") -> ConfigDict:
    config = base_config("activity", words, tasks=("classification", "tpatchgnn"))
    if config.task == "tpatchgnn":
        _tpatchgnn(config)
        return config

    config.data.builder += "/windows" if config.protocol == "paper" else "/recordings"
    config.batch_size = 64
    config.training.update(optimizer="muon", clip_norm=1.0, micro_batch=32)

    if config.model == "amortized":
        config.epochs = 20
        config.network.update(width=288, bases=256, blocks=1, encoder_depth=1, decoder_depth=0)
        config.network.update(dropout=0.2, time_scale=1 / 221, initial_var=1.0)
        config.training.update(learning_rate=2e-3, weight_decay=0.1, quick_compile=False)
        use_paper_recipe(config, epochs=400, batch_size=256, weight_decay=1e-2)
    elif config.model == "exact":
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


def _tpatchgnn(config: ConfigDict) -> None:
    config.epochs, config.batch_size = 28, 32
    config.data.update(cut_time=3000.0, cut_spread=900.0, most_queries=24, drop=0.2, noise=0.05)
    config.network.update(time_scales=(100.0, 5000.0), width=48, coordinates=24, contrast=4.0)
    config.network.update(learn_filters=False, dropout=0.2)
    config.network.update(decoder_width=64, cell_width=48, training_cells=72)
    # A tag's position sometimes jumps. A Huber loss helps the valid MAE, at no cost in MSE.
    config.network.squared_up_to, config.data.error_weight = 0.4, 1.0
    config.training.update(optimizer="muon", learning_rate=5e-3, weight_decay=0.4)
    config.training.update(micro_batch=16, validate_every=7)
