"""The default table model beside its baselines, on public tables. See docs/reference/accuracy.md.

This package uses only what release 098f821 has too, so a copy of it can score that release.
"""
