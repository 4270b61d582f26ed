"""Imports point down the list of packages in CONTRIBUTING.md."""

import ast
import collections
import graphlib
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = ["cli", "forecasting", "tables", "training", "stats", "series", "nn", "core"]
PACKAGES += ["files", "errors"]
LAYERS = ["experiments", "acssm_datasets", *(f"acssm_jax.{name}" for name in PACKAGES)]


def layer(module):
    """The module's place in `LAYERS`, or none."""
    places = (k for k, name in enumerate(LAYERS) if f"{module}.".startswith(f"{name}."))
    return next(places, None)


def imports():
    """Each module of ours with each name that it imports, also inside a function."""
    for root, package in [
        (ROOT, "acssm_jax"),
        (ROOT, "experiments"),
        (ROOT / "datasets", "acssm_datasets"),
    ]:
        for path in (root / package).rglob("*.py"):
            module = ".".join(path.relative_to(root).with_suffix("").parts)
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.Import):
                    yield from ((module, alias.name) for alias in node.names)
                elif isinstance(node, ast.ImportFrom):
                    assert not node.level, f"{module} has a relative import"
                    yield from ((module, f"{node.module}.{alias.name}") for alias in node.names)


def test_imports_point_down():
    pairs = [pair for pair in imports() if None not in map(layer, pair)]
    assert len(pairs) > 100
    assert not [f"{user} imports {used}" for user, used in pairs if layer(used) < layer(user)]


def test_every_module_has_its_place_and_imports_no_name_through_the_front():
    unplaced = {user for user, _ in imports() if layer(user) is None}
    assert unplaced == {"acssm_jax.__init__", "acssm_jax.__main__"}
    inner = [pair for pair in imports() if all(name.startswith("acssm_jax") for name in pair)]
    inner = [pair for pair in inner if pair[1] != "acssm_jax.__version__"]
    assert not [(user, used) for user, used in inner if layer(user) and not layer(used)]


def test_tables_import_no_jax():
    used = {used.split(".")[0] for user, used in imports() if user.startswith("acssm_jax.tables")}
    assert "pandas" in used and not used & {"jax", "flax", "optax", "orbax"}


def test_no_modules_import_each_other_in_a_cycle():
    pairs = [(user.removesuffix(".__init__"), used) for user, used in imports()]
    modules, graph = {user for user, _ in pairs}, collections.defaultdict(set)
    for user, used in pairs:
        # A name belongs to its module. The front imports its names late, and is in no cycle.
        owner = used if used in modules else used.rpartition(".")[0]
        if owner in modules - {user, "acssm_jax"}:
            graph[user].add(owner)
    assert len(graph) > 50
    graphlib.TopologicalSorter(graph).prepare()


def test_each_class_name_has_one_meaning():
    places = collections.defaultdict(list)
    for path in (ROOT / "acssm_jax").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                places[node.name.lstrip("_")].append(str(path.relative_to(ROOT)))
    assert len(places) > 50
    assert not {name: paths for name, paths in places.items() if len(paths) > 1}
