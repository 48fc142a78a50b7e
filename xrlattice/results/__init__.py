"""What users get back: `model.Model` and `fit.Fit`.

A fit wraps the Dataset of `table`, which is also its saved form, and `summary` prints it. `saved`
has the format version, and what saving and pickling share between the two classes.
"""
