"""The default table model beside its baselines, on public tables: docs/reference/accuracy.md.

`sources` finds a table, `cases` and `splits` cut it into questions, `methods` answer them, `scores`
and `worst` judge the answers, and `record` and `pages` keep and tabulate the scores.
"""
