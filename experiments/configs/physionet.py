"""PhysioNet 2012: 37 clinical variables over two days. Time is in hours."""

from ml_collections import ConfigDict

from experiments.configs.common import BENCHMARKS, base_config, use_paper_recipe

DESCRIPTORS = ("Age", "Gender", "Height", "ICUType")


def get_config(words: str = "") -> ConfigDict:
    config = base_config("physionet", words, tasks=("extrapolation", "interpolation", *BENCHMARKS))
    if config.protocol == "contest":
        config.data.periods = (24.0, 192.0)
        config.network.update(clip=12.0, learn_filters=False)
        config.training.update(optimizer="muon", learning_rate=5e-3, micro_batch=16)
        {"tpatchgnn": _tpatchgnn, "csdi": _csdi, "mortality": _mortality}[config.task](config)
        return config

    config.data.update(cut_time=24.0, zero_counts=config.protocol == "paper")
    config.batch_size = 100
    config.training.update(micro_batch=25, optimizer="muon")

    if config.model == "amortized":
        config.epochs = 20 if config.task == "extrapolation" else 40
        config.network.update(width=24, bases=20, time_scale=0.2)
        config.training.update(learning_rate=6e-3, buckets=4)
        epochs = 200 if config.task == "extrapolation" else 500
        use_paper_recipe(config, epochs=epochs, batch_size=100)
    elif config.model == "exact":
        config.epochs = 8 if config.task == "extrapolation" else 18
        config.data.update(cut_spread=10.0, most_queries=32, periods=(24.0, 192.0))
        config.network.update(time_scales=(0.5, 24.0), clip=12.0)
        config.training.update(learning_rate=5e-3, weight_decay=0.05, buckets=2)
        if config.task == "extrapolation":
            # The second day is mostly noise, which a free network soon learns by heart.
            config.data.drop, config.network.dropout, config.training.weight_decay = 0.1, 0.2, 0.3
    return config


def _tpatchgnn(config: ConfigDict) -> None:
    config.epochs, config.batch_size = 10, 64
    config.data.update(static=DESCRIPTORS, unknown=(-1.0,), cut_time=24.0, cut_spread=10.0)
    # The rarest variables have a few hundred targets, which a full balance would learn by heart.
    config.data.update(most_queries=20, balance=0.35, error_weight=1.0, drop=0.05)
    config.network.update(time_scales=(1.0, 24.0), width=48, coordinates=24, contrast=2.0)
    config.network.update(decoder_width=96, cell_width=48, training_cells=64, dropout=0.25)
    config.training.update(weight_decay=0.4, buckets=2, validate_every=10)


def _csdi(config: ConfigDict) -> None:
    config.epochs, config.batch_size = 28, 32
    config.data.update(hidden=(0.1, 0.3), error_weight=0.05, most_queries=32)
    config.network.update(time_scales=(1.0, 24.0), width=64, coordinates=32, layers=2, contrast=2.0)
    config.network.update(decoder_width=128, cell_width=64, training_cells=80)
    config.training.update(weight_decay=0.1, validate_every=14)


def _mortality(config: ConfigDict) -> None:
    config.epochs, config.batch_size = 6, 128
    config.data.update(static=(*DESCRIPTORS, "Weight"), cut_time=42.0, most_queries=4)
    config.data.update(noise=0.2, shift=0.1, drop=0.15)
    config.network.update(time_scales=(3.0, 100.0), width=128, coordinates=64)
    config.network.update(decoder_depth=1, dropout=0.3)
    # With one label for each stay, Muon overfits within three epochs.
    config.training.update(optimizer="adamw", learning_rate=3e-3, weight_decay=2.0)
    config.training.update(micro_batch=32, validate_every=2)
