"""Pictures. Only this package knows matplotlib, and it loads that on first use.

`canvas` makes figures and panels, `pictures` draws plain arrays on them, and `labelled` takes the
arrays and captions from xarray results.
"""
