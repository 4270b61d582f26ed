"""Train and score one experiment. The same command on the same work folder resumes it.

python -m experiments.run --config=experiments/configs/NAME.py[:WORDS] [--config.FIELD=VALUE]

NAME is physionet, ushcn, activity or pendulum. WORDS, comma-separated, pick the task
(extrapolation, interpolation), the model (amortized, exact), the protocol (paper, strict) and the
paper's own training (paper_recipe), or else a benchmark (tpatchgnn, csdi, mortality).
"""

import re
import shlex
import signal
import sys
from pathlib import Path

from absl import app, flags, logging
from ml_collections import config_flags

from acssm_jax.errors import InputError, without_traceback
from acssm_jax.files import local_path
from acssm_jax.training import runtime

CONFIGS = Path(__file__).parent / "configs"

CONFIG = config_flags.DEFINE_config_file("config", None, "A config file, and :WORDS.")
WORKDIR = flags.DEFINE_string(
    "workdir", None, "For checkpoints and results. Default: in runs/, by the flags."
)
DATA_DIR = flags.DEFINE_string("data_dir", None, "Raw files. Default: ACSSM_DATA_DIR.")
DISTRIBUTED = flags.DEFINE_bool("distributed", False, "Join the cluster's other processes.")
COORDINATOR = flags.DEFINE_string("coordinator", None, "HOST:PORT of process 0, to join by hand.")
PROCESSES = flags.DEFINE_integer("processes", None, "How many processes join.", lower_bound=1)
PROCESS = flags.DEFINE_integer("process", None, "This process's number, from 0.", lower_bound=0)


def _located(spec: str) -> str:
    """Point a path such as experiments/configs/ushcn.py at the installed file if it is not here."""
    name, suffix, words = spec.partition(".py")
    path = Path(name + suffix)
    if path.is_file():
        return spec
    if path.parent.parts == ("experiments", "configs") and (CONFIGS / path.name).is_file():
        return f"{CONFIGS / path.name}{words}"
    names = sorted(file.stem for file in CONFIGS.glob("[!_]*.py") if file.stem != "common")
    raise InputError(
        f"there is no config file {path}. Use experiments/configs/NAME.py, with one of "
        f"{', '.join(names)}, or the path of your own."
    )


def _joined(argv: list[str]) -> list[str]:
    """Write each `--flag value` as `--flag=value`, for the flags that are looked at below."""
    joined: list[str] = []
    for word in argv:
        if joined and re.fullmatch("--(config|workdir|data_dir|coordinator)", joined[-1]):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _parse(argv: list[str]) -> list[str]:
    argv = [re.sub("(?<=^--config=).*", lambda spec: _located(spec[0]), x) for x in _joined(argv)]
    try:
        rest = flags.FLAGS(argv)
    except flags.Error as error:
        # What a config file raises comes wrapped in its traceback, whose last line is the cause.
        cause = str(error).strip().splitlines()[-1].rpartition("InputError: ")[2]
        raise InputError(f"{cause} See --help.") from error
    except (AttributeError, KeyError, TypeError) as error:  # ml-collections' word for a bad field.
        raise InputError(f"a --config.FIELD flag is wrong: {error}") from error
    if rest[1:]:
        raise InputError(f"{rest[1]!r} is not a flag. See --help.")
    if CONFIG.value is None:
        raise InputError("give a config, such as --config=experiments/configs/pendulum.py")
    return rest


def _join_cluster() -> None:
    import jax

    by_hand = (COORDINATOR.value, PROCESSES.value, PROCESS.value)
    if by_hand == (None, None, None):
        if DISTRIBUTED.value:
            try:
                jax.distributed.initialize()
            except ValueError as error:
                raise InputError(
                    f"no cluster found ({error}). Give --coordinator, --processes and --process."
                ) from error
    elif None in by_hand or (PROCESS.value or 0) >= (PROCESSES.value or 0):
        raise InputError("give all of --coordinator, --processes and a --process below that number")
    else:
        jax.distributed.initialize(
            *by_hand,
            coordinator_bind_address=COORDINATOR.value,
            cluster_detection_method="deactivate",
        )
    # Joining makes JAX swallow SIGTERM. Training saves on it; at other times it may end us at once.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def main(_: list[str]) -> None:
    """Run the experiment that the flags describe."""
    logging.set_verbosity(logging.ERROR)
    chosen_workdir = local_path(WORKDIR.value) if WORKDIR.value else None
    data_dir = local_path(DATA_DIR.value) if DATA_DIR.value else None
    _join_cluster()

    import jax

    import acssm_datasets
    from experiments import experiment, scoring
    from experiments.back_ends import suit_back_end
    from experiments.folder_names import default_workdir, run_words
    from experiments.workdir import resumed_config

    config = CONFIG.value
    # A bad setting or work folder is refused before any data is prepared.
    experiment.settings_of(config)
    overridden = config_flags.get_override_values(flags.FLAGS["config"])
    workdir = chosen_workdir or default_workdir(config, overridden)
    source = Path(config_flags.get_config_filename(flags.FLAGS["config"]))
    if source.resolve().parent == CONFIGS.resolve():
        suit_back_end(config, workdir, overridden)
    resumed_config(workdir, config, given=overridden)
    # Where things lie on this machine does not change a result, so it is not recorded.
    given = [
        x for x in _joined(sys.argv[1:]) if not re.match("--(workdir|data_dir|coordinator)=", x)
    ]
    command = shlex.join(["python", "-m", "experiments.run", *given])
    dataset, note = acssm_datasets.load_fold(
        config.data.builder, config.data.get("fold", 0), data_dir
    )
    if note:
        print(f"note: {note}", file=sys.stderr)
    metrics = experiment.run(config, dataset, workdir, command, note)
    if jax.process_index() == 0:
        print(f"\n{', '.join(run_words(config))}, on the {metrics['scored_part']} part:")
        print(scoring.side_by_side(config.model, metrics["test"], metrics["baselines"]))
        if note:
            print(f"\n{note}")
        print(f"\nScores, predictions and pictures are in {workdir}")


if __name__ == "__main__":
    runtime.configure()
    with without_traceback("The same command resumes."):
        app.run(main, flags_parser=_parse)
