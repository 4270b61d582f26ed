"""The size of table that is read. Each limit is checked before the memory is spent."""

from acssm_jax.errors import InputError

MAX_BYTES = 2**31
MAX_CELLS = 250_000_000
MAX_COLUMNS = 10_000
# A workbook's cells pass through Python objects, at some 100 bytes each.
MAX_EXCEL_CELLS = 20_000_000
MAX_FORECAST_TIMES = 10_000_000
MAX_STEPS = 50_000_000
MAX_CLASSES = 1000
# A model gives each category of a covariate a column of its own.
MAX_CATEGORIES = 250


def check_bytes(source: str, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{source} holds more than the limit of {MAX_BYTES / 2**30:g} GiB, uncompressed. "
            "Keep fewer series or columns."
        )


def check_expansion(source: str, packed: int, unpacked: int) -> None:
    """Refuse a compression bomb early: real tables shrink 3 to 50 times."""
    check_bytes(source, unpacked)
    if unpacked > max(2**25, 200 * packed):
        raise InputError(
            f"{source} unpacks to more than the limit of 200 times its size. "
            "If it really is a table, unpack it, or save it as CSV."
        )


def check_cells(source: str, rows: int, columns: int, *, excel: bool = False) -> None:
    limit = MAX_EXCEL_CELLS if excel else MAX_CELLS
    if columns > MAX_COLUMNS or rows * columns > limit:
        raise InputError(
            f"{source} has {rows:,} rows and {columns:,} columns, past the limit of {limit:,} "
            f"cells or {MAX_COLUMNS:,} columns. Keep fewer series or columns."
        )


def check_pivot(source: str, times: int, variables: int) -> None:
    if variables > MAX_COLUMNS or times * variables > MAX_CELLS:
        raise InputError(
            f"{source} has {times:,} time points of {variables:,} variables, past the limit of "
            f"{MAX_CELLS:,} cells or {MAX_COLUMNS:,} variables. Check that --variable is the "
            "column of variable names, or keep fewer series."
        )


def check_steps(steps: float, variables: int) -> None:
    if steps > MAX_STEPS or steps * variables > MAX_CELLS:
        raise InputError(
            f"Aggregating makes {steps:,.0f} steps, past the limit of {MAX_STEPS:,}, or "
            f"{MAX_CELLS:,} values. Take longer steps with --every, or look for a mistyped date."
        )
