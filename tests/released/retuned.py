"""Print what saved samples answer once every tunable default of the table models has changed.

python tests/released/retuned.py FOLDER NAME...

The source is changed as it is imported: each number in a module's constant that is not `Final`, and
in a default of a `...Settings` class.
"""

import ast
import json
import sys
from importlib.machinery import SourceFileLoader
from pathlib import Path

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
            yield statement.value
        elif isinstance(statement, ast.ClassDef) and statement.name.endswith("Settings"):
            yield from (f.value for f in statement.body if isinstance(f, ast.AnnAssign))


def retuned_code(loader, name, as_written=SourceFileLoader.get_code):
    if not name.startswith(TUNED):
        return as_written(loader, name)
    module = ast.parse(loader.get_source(name))
    nodes = [node for value in tunable(module) if value for node in ast.walk(value)]
    # A larger exponent could ask for more memory than there is. Its base changes.
    exponents = [node.right for node in nodes if isinstance(getattr(node, "op", None), ast.Pow)]
    for node in nodes:
        is_number = isinstance(node, ast.Constant) and type(node.value) in (int, float)
        if is_number and node not in exponents:
            value = node.value
            node.value = value + 1 + value // 4 if type(value) is int else 0.6 * value
            changed.append(name)
    return compile(module, loader.path, "exec")


if __name__ == "__main__":
    SourceFileLoader.get_code = retuned_code
    import saved_models

    answers = {name: saved_models.answers(name, Path(sys.argv[1])) for name in sys.argv[2:]}
    print(json.dumps({"answers": answers, "changed": len(changed)}))
