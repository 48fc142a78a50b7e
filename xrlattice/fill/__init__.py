"""The way of a fill: `plan`, `models`, `single`, `joint`, `tasks`, `joint_tasks`, `totals`,
`zone_sums`, `run`, `overview`, `calibrate`, `units` and `validate`.
"""
