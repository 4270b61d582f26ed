"""From a sheet's cells to ids, variables, covariates and targets.

`roles.py` matches the user's names with the sheet's, `rows.py` leaves out what is no observation,
and `ids.py` tells the series apart. `fields.py` finds a name's cells in a wide or a long table.
`variables.py`, `covariates.py` and `targets.py` read them, through `numbers.py` or `labels.py`, and
`checks.py` warns of likely mistakes.
"""
