"""The jobs that follow each pixel through all of its dates: `anomalies` and `trend`.

`series` reads the data as a stack over time, and has what both jobs share.
"""
