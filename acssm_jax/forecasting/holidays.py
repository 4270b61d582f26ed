"""A country's public holidays, as a calendar that a model keeps."""

import collections
import datetime
import warnings
from typing import Final, NamedTuple, Self

import numpy as np
from jaxtyping import Int

from acssm_jax.errors import InputError
from acssm_jax.forecasting.saved import Part
from acssm_jax.series.seasonality import DAY
from acssm_jax.tables import Table, local_times
from acssm_jax.tables.report import flag, quote

# A model keeps the holidays from this many years before its table to this many after.
YEARS_BEFORE, YEARS_AFTER = 20, 40
# Some countries list every Sunday. What comes more often than this in a year is no holiday.
MOST_DAYS_A_YEAR = 40
FIRST_YEAR: Final = 1970

Days = Int[np.ndarray, " row"]


class Holidays(NamedTuple):
    """Saved with a model, whose answers then do not move with the `holidays` package."""

    # Days since 1970, ascending.
    days: Int[np.ndarray, " holiday"]
    # Which holiday each is, counted from 0.
    kinds: Int[np.ndarray, " holiday"]

    @classmethod
    def of(cls, table: Table) -> Self | None:
        """Those that the fit of a table asked for, if any.

        Raises:
            InputError: if the place is unknown, or the table's times are not dates.
        """
        if (place := table.schema.columns.holidays) is None:
            return None
        if table.schema.time.kind != "date":
            raise InputError(
                f"{flag('holidays', place)} needs dates, and the times are "
                f"{table.schema.time.kind}s. Leave it out, or say how to read them as dates with "
                "--time-unit."
            )
        ends = local_times(table.schema, np.array([table.time.min(), table.time.max()]))
        first, last = ends.astype("M8[Y]").astype(int) + FIRST_YEAR
        years = range(max(first - YEARS_BEFORE, 1), min(last + YEARS_AFTER, 9998) + 1)
        named = _named_days(place, years)
        if not any(first <= day.year <= last for day in named):
            raise InputError(
                f"The holidays package has no holiday of {quote(place)} from {first} to {last}. "
                "Leave out --holidays, or name the holidays in a column and pass it to --known."
            )
        kinds = {name: kind for kind, name in enumerate(dict.fromkeys(named.values()))}
        days = np.array(list(named), "M8[D]").astype(np.int64)
        return cls(days, np.array([kinds[name] for name in named.values()]))

    def within(self, start: Days, stop: Days) -> Int[np.ndarray, " row"]:
        """The kind of the first holiday in each range of days, or -1."""
        index = np.minimum(np.searchsorted(self.days, start), len(self.days) - 1)
        inside = (start <= self.days[index]) & (self.days[index] < stop)
        return np.where(inside, self.kinds[index], -1)

    def around(self, day: Days, length: float, offsets: tuple[int, ...]) -> np.ndarray:
        """For rows of `length` seconds, the kind of holiday that each lies some steps after, or -1.

        An offset of -1 finds eves. A step is a day, or a row if that is longer.
        """
        days = max(round(length / DAY), 1)
        starts = [day - offset * days for offset in offsets]
        return np.column_stack([self.within(start, start + days) for start in starts])


HOLIDAYS = Part(Holidays, "holidays", days="days", kinds="kinds")


def check_place(place: str) -> tuple[str, str | None]:
    """The country and the region of a place such as "DE" or "DE-BY", unless either is unknown."""
    # Imported here, since it takes a while and most fits do without.
    import holidays

    country, _, region = place.strip().upper().partition("-")
    try:
        subdivisions = holidays.country_holidays(country).subdivisions
    except (NotImplementedError, TypeError):
        raise InputError(
            f"{flag('holidays', place)} names no country that the holidays package knows. Give an "
            'ISO 3166 code, such as "DE" or "US", or one with a region, such as "DE-BY".'
        ) from None
    regions = {name.upper(): name for name in subdivisions}
    if region and region not in regions:
        listed = ", ".join(subdivisions) or "none"
        raise InputError(
            f"{flag('holidays', place)} names no region of {country}. Its regions are: {listed}. "
            f"For the whole country, pass {flag('holidays', country)}."
        )
    return country, regions.get(region)


def _named_days(place: str, years: range) -> dict[datetime.date, str]:
    """Each holiday's name by its date, in order."""
    import holidays

    country, region = check_place(place)
    # It warns of the years that it lacks, which are mostly far from any table.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        calendar = holidays.country_holidays(country, subdiv=region, years=years)
    names = {day: calendar.get_list(day) for day in sorted(calendar)}
    counts = collections.Counter(name for each in names.values() for name in each)
    rarest = {day: min(each, key=counts.__getitem__) for day, each in names.items()}
    most = MOST_DAYS_A_YEAR * len({day.year for day in names})
    return {day: name for day, name in rarest.items() if counts[name] <= most}
