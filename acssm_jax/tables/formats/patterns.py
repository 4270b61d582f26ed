"""Regular expressions over an array of text.

Arrow compiles a pattern anew at each call, which is most of the cost of a live update, so a few
cells go through Python's `re`. A pattern must mean the same to both.
"""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool

FEW = 50


def matching(texts: pa.Array, pattern: str) -> Bool[np.ndarray, " texts"]:
    if len(texts) >= FEW:
        return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)
    search = re.compile(pattern, re.ASCII).search
    return np.array([bool(search(text)) for text in texts.to_pylist()], bool)


def rewritten(texts: pa.Array, *rules: tuple[str, str]) -> pa.Array:
    """Return the texts in lower case, after each pattern in turn has been replaced."""
    texts = pc.utf8_lower(texts)
    if len(texts) >= FEW:
        for pattern, replacement in rules:
            texts = pc.replace_substring_regex(texts, pattern, replacement)
        return texts
    cells = texts.to_pylist()
    for pattern, replacement in rules:
        cells = [re.sub(pattern, replacement, cell, flags=re.ASCII) for cell in cells]
    return pa.array(cells, pa.string())


def groups(texts: pa.Array, pattern: str) -> dict[str, pa.Array]:
    """Return the named groups, which are empty where they or the whole pattern do not match."""
    compiled = re.compile(pattern, re.ASCII)
    if len(texts) >= FEW:
        found = pc.extract_regex(texts, pattern)
        return {name: pc.struct_field(found, name).fill_null("") for name in compiled.groupindex}
    matches = [compiled.search(text) for text in texts.to_pylist()]
    return {
        name: pa.array([(match and match[name]) or "" for match in matches], pa.string())
        for name in compiled.groupindex
    }
