"""Print what saved samples answer once every tunable default of the table models has changed.

python tests/released/retuned.py FOLDER NAME...

The source is changed as it is imported: the value of each constant that is not `Final`, and of each
default of a `...Settings` class, goes through `retuned`.
"""

import ast
import builtins
import json
import sys
from importlib.machinery import SourceFileLoader
from pathlib import Path

import numpy as np

TUNED = ("acssm_jax.forecasting", "acssm_jax.series", "acssm_jax.stats", "acssm_jax.core.filter_")
changed = []


def is_constant(statement):
    if isinstance(statement, ast.AnnAssign):
        return (
            "Final" not in ast.unparse(statement.annotation)
            and ast.unparse(statement.target).isupper()
        )
    return isinstance(statement, ast.Assign) and ast.unparse(statement.targets[0]).isupper()


def tunable(module):
    for statement in module.body:
        if is_constant(statement):
            yield statement
        elif isinstance(statement, ast.ClassDef) and statement.name.endswith("Settings"):
            yield from (f for f in statement.body if isinstance(f, ast.AnnAssign))


def retuned(value):
    if type(value) is tuple:
        return tuple(map(retuned, value))
    if isinstance(value, bool) or not isinstance(value, int | float | np.ndarray):
        return value
    changed.append(value)
    return 0.6 * value if np.asarray(value).dtype.kind == "f" else value + 1 + value // 4


def retuned_code(loader, name, as_written=SourceFileLoader.get_code):
    if not name.startswith(TUNED):
        return as_written(loader, name)
    module = ast.parse(loader.get_source(name))
    for statement in tunable(module):
        if statement.value is not None:
            statement.value = ast.Call(ast.Name("retuned", ast.Load()), [statement.value], [])
    return compile(ast.fix_missing_locations(module), loader.path, "exec")


if __name__ == "__main__":
    SourceFileLoader.get_code, builtins.retuned = retuned_code, retuned
    import saved_models

    answers = {name: saved_models.answers(name, Path(sys.argv[1])) for name in sys.argv[2:]}
    print(json.dumps({"answers": answers, "changed": len(changed)}))
