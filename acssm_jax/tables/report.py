"""What happened to a table on the way in, and the wording that messages share."""

import dataclasses


@dataclasses.dataclass
class Report:
    """Everything that was left out, merged or assumed. `notes` puts it in sentences."""

    rows: int = 0  # with an id and a time, before repeats are averaged
    empty_rows: int = 0
    rows_without_time: int = 0
    rows_without_id: int = 0
    rows_without_variable: int = 0
    repeats: int = 0  # values that were averaged into an earlier one
    blanks_in_sums: int = 0  # blank values in steps that have others
    excluded: int = 0  # values at the times that the user excluded
    left_out: dict[str, str] = dataclasses.field(default_factory=dict)  # name to reason
    absent: list[str] = dataclasses.field(default_factory=list)  # in the model, not in the table
    remarks: list[str] = dataclasses.field(default_factory=list)  # other choices, as sentences
    warnings: list[str] = dataclasses.field(default_factory=list)

    def warn(self, message: str) -> None:
        """Add a warning, unless it was given already."""
        if message not in self.warnings:
            self.warnings.append(message)

    def notes(self) -> list[str]:
        """Return one sentence for each thing that the user should know."""
        skipped = {
            "with nothing in it" if self.empty_rows == 1 else "with nothing in them": (
                self.empty_rows
            ),
            "with no time": self.rows_without_time,
            "with no id": self.rows_without_id,
            "with no variable name": self.rows_without_variable,
        }
        notes = [f"Left out {plural(rows, 'row')} {why}." for why, rows in skipped.items() if rows]
        notes += [f"Left out {quote(name)}: {why}." for name, why in self.left_out.items()]
        if self.repeats:
            notes.append(f"Averaged {plural(self.repeats, 'value')} with others of the same time.")
        if self.blanks_in_sums:
            notes.append(f"Left {plural(self.blanks_in_sums, 'blank value')} out of the sums.")
        if self.absent:
            notes.append(f"In the model but not in this table: {quote_all(self.absent)}.")
        return notes + self.remarks + [f"Warning: {warning}" for warning in self.warnings]


def plural(count: int, noun: str) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def printable(text: str) -> str:
    """Escape control characters, so that a cell cannot drive the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def quote(text: str) -> str:
    """Return a user's text in quotes, cut short and safe to print."""
    return f'"{printable(text if len(text) <= 60 else text[:57] + "...")}"'


def quote_all(texts: list[str], most: int = 12) -> str:
    """Return the first `most` texts in quotes, and the number of the rest."""
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(quote(text) for text in texts[:most]) + more


def flag(keyword: str, value: str) -> str:
    """Spell one choice for both kinds of caller, for the cure in a message."""
    plain = value.replace("-", "").replace(".", "").replace("/", "").replace("_", "").isalnum()
    word = value if plain else f'"{value}"'
    return f'--{keyword.replace("_", "-")} {word} (in Python, {keyword}="{value}")'
