"""Time zones and clock changes. Times here are microseconds since 1970."""

import datetime
import re
import zoneinfo
from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from acssm_jax.errors import InputError
from acssm_jax.tables.report import flag, quote

Microseconds = Int[np.ndarray, " rows"]
SECOND = 10**6
HOUR = 3600 * SECOND
DAY = 24 * HOUR
_OFFSET = re.compile(r"(?:UTC|GMT)?([+-])([01]?[0-9]|2[0-3])(?::?([0-5][0-9]))?", re.IGNORECASE)
EXCEL_EPOCH_DAYS = 25569  # 1970-01-01 as a spreadsheet's serial number
# The years 1 to 9999, less two days so that every zone's clock is within them too.
EARLIEST, LATEST = -62135424000, 253402128000


def parse_offset(text: str) -> int | None:
    """Return the offset from UTC that `text` spells, if it is one."""
    if text.upper() in ("Z", "UTC", "GMT"):
        return 0
    if not (match := _OFFSET.fullmatch(text)):
        return None
    return int(f"{match[1]}1") * (int(match[2]) * 60 + int(match[3] or 0)) * 60 * SECOND


def offset_text(offset: int) -> str:
    hours, minutes = divmod(abs(offset) // (60 * SECOND), 60)
    return f"{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}"


def get_zone(name: str) -> datetime.tzinfo:
    if (offset := parse_offset(name)) is not None:
        return datetime.timezone(datetime.timedelta(microseconds=offset))
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, OSError, ValueError):
        raise InputError(
            f"{quote(name)} is not a time zone. Pass a name or an offset, as in "
            f"{flag('time_zone', 'Europe/Paris')}."
        ) from None


def zone_name(zone: datetime.tzinfo) -> str:
    """Return a name that `get_zone` understands; UTC for a zone that has none."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    offset = zone.utcoffset(None)
    return offset_text(offset // datetime.timedelta(microseconds=1)) if offset else "UTC"


def to_stamps(instants: Microseconds, zone: str | None) -> pd.DatetimeIndex:
    stamps = pd.DatetimeIndex(instants.view("M8[us]"))
    return stamps if zone is None else stamps.tz_localize("UTC").tz_convert(get_zone(zone))


def to_wall(instants: Microseconds, zone: str | None) -> Microseconds:
    """Return what the zone's clocks show."""
    return instants if zone is None else to_stamps(instants, zone).tz_localize(None).asi8


def both_readings(wall: Microseconds, zone: str) -> tuple[Microseconds, Microseconds]:
    """Return the earlier and the later instant at which clocks show `wall`; mostly they agree."""
    stamps = to_stamps(wall, None)
    summer, winter = (
        stamps.tz_localize(
            get_zone(zone), ambiguous=np.full(len(wall), saving), nonexistent="shift_forward"
        ).asi8
        for saving in (True, False)
    )
    return np.minimum(summer, winter), np.maximum(summer, winter)


def from_wall(
    wall: Microseconds,
    zone: str,
    groups: Int[np.ndarray, " rows"],
    error: Callable[[int, str], InputError],
    warn: Callable[[str], None] | None = None,
) -> Microseconds:
    """Return the instants of local times. The order of a group's rows settles a repeated hour.

    Where it cannot, that is an `error`, or with `warn` the first pass is taken.
    """
    earlier, later = both_readings(wall, zone)
    cure = "Write the times with their offsets from UTC, or leave out --time-zone."
    if (skipped := to_wall(earlier, zone) != wall).any():
        raise error(int(skipped.argmax()), f"never came in {zone}: the clocks skipped it. {cure}")
    doubtful = np.flatnonzero(earlier != later)
    if not len(doubtful):
        return earlier
    # A group runs backwards if its first row is later than its last.
    ends = pd.Series(wall).groupby(groups).agg(["first", "last"])
    backwards = ends["first"] > ends["last"]
    nights = pd.Series(doubtful).groupby([groups[doubtful], wall[doubtful] // DAY])
    for (group, _), night in nights:
        rows = night.to_numpy()[:: -1 if backwards[group] else 1]
        (turns,) = np.nonzero(np.diff(wall[rows]) <= 0)
        if len(turns) != 1:
            problem = f"came twice in {zone}, as the clocks went back."
            if warn is None:
                raise error(int(rows[0]), f"{problem} {cure}")
            warn(f"Some times {problem} They were read as the first of the two.")
            continue
        second_pass = rows[turns[0] + 1 :]
        earlier[second_pass] = later[second_pass]
    return earlier


def to_microseconds(seconds: Float[np.ndarray, " rows"]) -> Microseconds:
    """Return dates or durations as whole microseconds."""
    if not ((seconds >= EARLIEST) & (seconds <= LATEST)).all():
        raise InputError("The times reach beyond the years 1 to 9999. Ask for a nearer horizon.")
    whole, fraction = np.divmod(seconds, 1)
    return whole.astype(np.int64) * SECOND + np.rint(fraction * SECOND).astype(np.int64)


def to_seconds(instants: Microseconds) -> Float[np.ndarray, " rows"]:
    """Undo `to_microseconds`. Dividing the parts keeps whole seconds exact far from 1970."""
    seconds, fraction = np.divmod(instants, SECOND)
    return seconds + fraction / SECOND


def to_local(zone: str | None, time: Float[np.ndarray, " rows"]) -> Microseconds:
    """Return what the zone's clocks show at the times of a table."""
    return to_wall(to_microseconds(time), zone)


def from_local(zone: str | None, wall: Microseconds) -> Float[np.ndarray, " rows"]:
    """Undo `to_local`. Of an hour that comes twice, take the first pass."""
    return to_seconds(wall if zone is None else both_readings(wall, zone)[0])
