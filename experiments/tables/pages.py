"""Markdown tables of scores, and the pages of the docs that hold them."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from acssm_jax.errors import InputError
from acssm_jax.files import replacing

_BLOCK = re.compile(r"<!-- ([\w-]+): generated -->\n.*?<!-- end -->", re.DOTALL)


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A table, with no line end after its last row."""
    lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
    lines.insert(1, "|---" * len(header) + "|")
    return "\n".join(lines)


def rewrite_page(path: Path, tables: Mapping[str, str]) -> None:
    """Put each table between a page's `<!-- NAME: generated -->` and the next `<!-- end -->`."""
    page = path.read_text(encoding="utf-8")
    if not tables.keys() & _BLOCK.findall(page):
        raise InputError(
            f"{path} needs the lines <!-- NAME: generated --> and <!-- end --> around each table, "
            f"where NAME is one of {', '.join(tables)}."
        )

    def rewritten(block: re.Match[str]) -> str:
        if (name := block[1]) not in tables:
            return block[0]
        return f"<!-- {name}: generated -->\n\n{tables[name]}\n\n<!-- end -->"

    with replacing(path) as scratch:
        scratch.write_text(_BLOCK.sub(rewritten, page), encoding="utf-8")


def our_origin(release: str | None = None) -> str:
    """Which code gives our scores now, and on what."""
    from experiments.provenance import provenance  # Imports JAX, which `--help` need not.

    found = provenance()
    code = release or found["commit"] or found["version"]
    return f"run at {code}, on {found['hardware']['processor']}"
