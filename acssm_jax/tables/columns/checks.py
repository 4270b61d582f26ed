"""Warnings of what was read as it stands, but is probably not what was meant."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from acssm_jax.tables.report import Report, flag, quote_all

# Between digits a mark tells names apart (1-11 and 11-1), as does a sign (-1, A-).
_INCIDENTAL = re.compile(
    r"""[\u0300-\u036f'"`\u2019]|(?<!\d)[\s_.,;:!]+|[\s_.,;:!]+(?!\d)|(?<=[^\W\d])-(?=\w)"""
)
_MOST_LOOKALIKES = 5
_LIKELY_CODES = frozenset(
    {-200.0, -99.9, -999.9, -9999.9, 999.9, 9999.9, -32768.0, 32767.0, 65535.0, -1.0, -9.0, -99.0}
    | {sign * (10.0**digits - 1) for digits in range(3, 10) for sign in (-1, 1)}
)


def warn_of_lookalikes(names: Sequence[str], what: str, report: Report) -> None:
    """Warn of names that differ only in letter case, accents, spaces or punctuation."""
    spellings: dict[str, list[str]] = {}
    for name in names if len(names) > 1 else ():
        bare = name.lower() if name.isascii() else unicodedata.normalize("NFKD", name).casefold()
        spellings.setdefault(_INCIDENTAL.sub("", bare) or name, []).append(name)
    groups = [alike for alike in spellings.values() if len(alike) > 1]
    for alike in groups[:_MOST_LOOKALIKES]:
        report.warn(
            f"{quote_all(alike)} were read as different {what}. If they are one, spell them alike."
        )
    if len(groups) > _MOST_LOOKALIKES:
        report.warn(f"{len(groups) - _MOST_LOOKALIKES:,} more sets of {what} look alike.")


def warn_of_missing_codes(
    values: Float[np.ndarray, "rows variables"], names: Sequence[str], report: Report
) -> None:
    """Warn of a customary code for missing that lies apart from a variable's other values."""
    suspects: dict[float, list[str]] = {}
    for extremes in (np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)):
        for index, code in enumerate(extremes.tolist()):
            if code in _LIKELY_CODES and _stands_apart(values[:, index], code):
                suspects.setdefault(code, []).append(names[index])
    for code, where in suspects.items():
        token = f"{code:.10g}"
        report.warn(
            f"{token} in {quote_all(list(dict.fromkeys(where)), 4)} looks like a code for missing, "
            f"but was read as a value. If it is one, pass {flag('missing', token)}."
        )


def _stands_apart(values: np.ndarray, code: float) -> bool:
    rest = values[(values != code) & ~np.isnan(values)]
    if not len(rest):
        return code <= -99
    gap = np.abs(rest - code).min()
    if abs(code) < 99:  # -1 and -9 are often real, so they must recur among positive values
        return bool(
            rest.min() > 0 and gap > max(2, np.ptp(rest) / 10) and (values == code).sum() > 1
        )
    return bool(gap > np.ptp(rest) / 4 or (code < 0 <= rest.min()))
