"""The site that `make docs` builds: the Markdown pages, a reference, and the examples as they ran.

The repository is the source folder, so the links that work in it also work on the site.
"""

import ast
import importlib
import inspect
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

ROOT = Path(__file__).parents[1]
GENERATED = ROOT / "docs" / "generated"
# Each exports its public names in `__all__`.
PUBLIC_MODULES = ("acssm_jax", "acssm_jax.nn", "acssm_datasets")
OTHER_PUBLIC_NAMES = {
    "acssm_jax.tables": ["Columns", "read_table"],
    "experiments": ["load_run"],
    "experiments.trained": ["TrainedRun"],
    "experiments.experiment": ["run"],
    "experiments.report": ["compare"],
    "experiments.configs.common": ["base_config"],
}
# The sidebar. A page that is not named here goes to the end of its folder's part.
SECTIONS = {
    "Getting started": ["docs/getting-started", "docs/generated/examples/*"],
    "How-to guides": ["docs/how-to/reproduce-the-paper", "docs/how-to/forecast", "docs/how-to/*"],
    "Explanations": ["docs/explanations/scans", "docs/explanations/*"],
    "Reference": ["docs/reference/api", "docs/generated/reference/*", "docs/reference/*"],
    "Project": ["CHANGELOG", "CONTRIBUTING"],
}

project = html_title = "acssm-jax"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/**"]
exclude_patterns = [".*", "build", "runs"]
default_role = "literal"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
napoleon_use_ivar = True
napoleon_attr_annotations = False  # It would read the star of a shape as emphasis.
html_theme = "furo"
html_show_copyright = html_copy_source = False


def reference_page(module: str, names: list[str]) -> str:
    """A page that documents each of a module's names from its docstring."""
    lines = [module, "=" * len(module), "", f".. currentmodule:: {module}", ""]
    for name in names:
        item = getattr(importlib.import_module(module), name)
        if inspect.isclass(item):
            lines += [f".. autoclass:: {name}", "   :members:", "   :special-members: __call__"]
        elif callable(item):
            lines += [f".. autofunction:: {name}"]
        else:
            lines += [f".. py:data:: {name}", f"   :value: {item}"]
        lines += [""]
    return "\n".join(lines)


def example_page(script: Path, folder: Path) -> str:
    """Run an example, and show its code, what it prints, and the pictures that it writes."""
    source = script.read_text(encoding="utf-8")
    tree = ast.parse(source)
    title, _, introduction = (ast.get_docstring(tree) or script.stem).partition("\n\n")
    code = "\n".join(source.splitlines()[tree.body[0].end_lineno :]).strip()
    parts = [f"# {' '.join(title.split()).rstrip('.')}", introduction]
    parts += [f"```sh\npython examples/{script.name}\n```", f"```python\n{code}\n```", "## Output"]
    with tempfile.TemporaryDirectory() as scratch:
        printed = subprocess.check_output([sys.executable, script], cwd=scratch, text=True)
        if printed:
            parts += [f"```text\n{printed}```"]
        for picture in sorted(Path(scratch).glob("*.png")):
            name = f"{script.stem}-{picture.name}"
            shutil.copy(picture, folder / name)
            parts += [f"![{picture.name}]({name})"]
    return "\n\n".join(parts) + "\n"


def generate_pages(_: Sphinx) -> None:
    shutil.rmtree(GENERATED, ignore_errors=True)
    reference, examples = GENERATED / "reference", GENERATED / "examples"
    reference.mkdir(parents=True)
    examples.mkdir()
    public = {module: importlib.import_module(module).__all__ for module in PUBLIC_MODULES}
    for module, names in (public | OTHER_PUBLIC_NAMES).items():
        (reference / f"{module}.rst").write_text(reference_page(module, names), encoding="utf-8")
    for script in sorted(ROOT.glob("examples/*.py")):
        page = example_page(script, examples)
        (examples / f"{script.stem}.md").write_text(page, encoding="utf-8")


def add_sidebar(app: Sphinx, page: str, source: list[str]) -> None:
    if page != root_doc:
        return
    unlisted = sorted(app.env.found_docs)
    for caption, patterns in SECTIONS.items():
        pages = []
        for pattern in patterns:
            pages += [name for name in unlisted if Path(name).match(pattern)]
            unlisted = [name for name in unlisted if name not in pages]
        entries = "\n".join(pages)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def skip_fields(_: Sphinx, what: str, name: str, member: Any, *__: Any) -> bool | None:
    """A class's docstring covers its fields, and Flax's own members are no part of ours."""
    is_method = callable(member) or isinstance(member, property)
    return True if not is_method or name in ("setup", "parent") else None


def add_front_page(app: Sphinx, error: Exception | None) -> None:
    if not error:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", generate_pages)
    app.connect("source-read", add_sidebar)
    app.connect("autodoc-skip-member", skip_fields)
    app.connect("build-finished", add_front_page)
