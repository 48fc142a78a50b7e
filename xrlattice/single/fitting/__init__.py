"""Find the model with the highest likelihood.

A `problem` is one slice's standardised data. `schedule` picks its likelihood from `likelihoods`,
and cheaper ones that lead up to it. `nested_search` fits a family through those stages, from the
fits of smaller families, with the steps of `optimise`. `shortlist` has the default families, and
picks one by the BIC of `criteria`. `estimate` turns an optimum into parameters with errors.
`pooled` gives many slices one start, which saves them the search. `long_range` adds a weak term of
long range, which it learns from `block_means`.
`closest_model` uses the same search to approximate one model by another, and `from_coarse` to fit
a fine field to its means.
"""
