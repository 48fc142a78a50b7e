"""The public functions and classes, one file per task."""
