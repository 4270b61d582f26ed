"""The default table model on fev-bench, beside published scores. See docs/reference/accuracy.md.

`tasks` reads a task's windows, `scores` forecasts and scores them, `record` keeps and tabulates
the scores, and `command` runs all that. `published.csv` has figures from the benchmark's results,
at https://github.com/autogluon/fev.
"""
