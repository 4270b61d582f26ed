"""Dates, times, time zones, spans and grids."""
