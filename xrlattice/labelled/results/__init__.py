"""What users get back: `model.Model`, `fit.Fit`, `joint_fit.JointFit` and `validation.Validation`.

A fit wraps the Dataset of `table`, which is also its saved form, and `summary` prints it. A
joint fit wraps that of `joint_table`, to which `ground_table` adds the ground's models. `saved` has
the format version, and what saving and pickling share between the classes.
"""
