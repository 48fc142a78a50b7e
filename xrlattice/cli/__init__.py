"""The command line: ``xrlattice fill`` and ``xrlattice validate``.

`main` has the commands, and turns a user's mistake into one line. `sources` opens the input files,
with the `dates` of a stack of them, and `targets` writes the results aside and then renames them.
"""
