"""The paper's experiments. Importing this loads no JAX.

`run` is the command. It reads one of `configs`, claims a `workdir`, and calls `experiment`, where a
`protocol` scales and masks the data, a model is trained, and `scoring` scores it. `load_run` opens
the folder again, and `report` compares runs. `contests` has the protocols of later papers,
`benchmark` the timings, and `tables` the forecaster's accuracy.
"""

import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from experiments.trained import load_run

__all__ = ["load_run"]


def __getattr__(name: str) -> Any:
    if name != "load_run":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from experiments.trained import load_run

    return load_run


def _users_folders() -> list[str]:
    """Folders of this name with no `__init__.py`, which Python passes over for this package."""
    found = {Path(entry, __name__).absolute(): None for entry in sys.path}
    folders = [x for x in found if x.is_dir() and not (x / "__init__.py").exists()]
    for file in (file for folder in folders for file in folder.glob("[!_]*.py")):
        ours = Path(__file__).with_name(file.name)
        if ours.exists() or ours.with_suffix("").is_dir():
            warnings.warn(
                f"experiments.{file.stem} is acssm-jax's module, not {file}. Rename that file or "
                "its folder to import it.",
                stacklevel=1,
            )
    return list(map(str, folders))


# Installing acssm-jax must not hide a project's own experiments/ from its imports.
__path__ += _users_folders()
