"""Every public name documents its arguments, result and errors, with an example that runs."""

import dataclasses
import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MODULES = ("acssm_jax", "acssm_jax.nn", "acssm_datasets")
NAMES = [(module, name) for module in MODULES for name in importlib.import_module(module).__all__]
NAMES += [("acssm_jax.tables", "Columns"), ("acssm_jax.tables", "read_table")]
NAMES += [("experiments.configs.common", "base_config"), ("experiments", "load_run")]
RAISE_NOTHING = {"from_grid", "random_split"}
FLAX_MEMBERS = {"parent", "name", "setup"}


def undocumented(doc, names, headings):
    """The names that have no entry, such as `name:` or `name, other:`, under the headings."""
    sections = re.findall(rf"^(?:{headings}):\n((?:(?: .*)?\n)*)", doc + "\n", re.M)
    entries = re.findall(r"^    ([\w*, ]+)(?: \(.*?\))?:", "".join(sections), re.M)
    return [name for name in names if name not in re.findall(r"\w+", " ".join(entries))]


def function_faults(function, *, raises):
    doc, signature = inspect.getdoc(function) or "", inspect.signature(function)
    arguments = [name for name in signature.parameters if name not in ("self", "cls")]
    yield from (f"Args lacks {name}" for name in undocumented(doc, arguments, "Args"))
    if signature.return_annotation not in (None, "None") and "\nReturns:" not in doc:
        yield "no Returns"
    if raises and "\nRaises:" not in doc:
        yield "no Raises"


def class_faults(cls):
    fields = getattr(cls, "_fields", [])
    if dataclasses.is_dataclass(cls):
        fields = [field.name for field in dataclasses.fields(cls) if field.name not in FLAX_MEMBERS]
    lacking = undocumented(inspect.getdoc(cls) or "", fields, "Args|Attributes")
    yield from (f"Attributes lacks {name}" for name in lacking)
    for name, member in vars(cls).items():
        public = name == "__call__" or not (name.startswith("_") or name in FLAX_MEMBERS)
        if public and inspect.isfunction(member):
            raises = bool(re.search(r"^ +raise ", inspect.getsource(member), re.M))
            yield from (f"{name}: {fault}" for fault in function_faults(member, raises=raises))


def faults(name, item):
    if inspect.isclass(item):
        yield from class_faults(item)
    else:
        yield from function_faults(item, raises=name not in RAISE_NOTHING)
    if ">>> " not in (item.__doc__ or ""):
        yield "no Example"


def test_a_bare_docstring_is_found_out():
    def scale(x, by) -> float:
        """Scale `x`, by: some factor.

        Args:
            x: A number.
        """

    assert list(faults("scale", scale)) == [
        "Args lacks by",
        "no Returns",
        "no Raises",
        "no Example",
    ]


def test_every_public_name_is_documented():
    items = {name: getattr(importlib.import_module(module), name) for module, name in NAMES}
    found = {name: list(faults(name, item)) for name, item in items.items() if callable(item)}
    assert not {name: lacks for name, lacks in found.items() if lacks}


def test_the_api_page_names_every_public_name():
    page = (ROOT / "docs/reference/api.md").read_text(encoding="utf-8")
    assert not [name for _, name in NAMES if f"`{name}`" not in page]


def modules_with_examples():
    for root, package in [
        (ROOT, "acssm_jax"),
        (ROOT, "experiments"),
        (ROOT / "datasets", "acssm_datasets"),
    ]:
        for path in sorted((root / package).rglob("*.py")):
            if ">>> " in path.read_text(encoding="utf-8"):
                yield ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(
                    ".__init__"
                )


@pytest.mark.parametrize("module", list(modules_with_examples()))
def test_the_examples_in_docstrings_hold(module, tmp_path, prepared_dir, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TFDS_DATA_DIR", str(prepared_dir))
    loose = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    failed, attempted = doctest.testmod(importlib.import_module(module), optionflags=loose)
    assert attempted and not failed
