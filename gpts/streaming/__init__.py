"""Forecasting a collection part by part: from Parquet in bounded memory, here or on a cluster.

`source` reads Parquet in batches and splits it into parts of whole series, `folder` keeps the parts on disk
between runs, `parts` forecasts one, and `run` puts these together.
"""

from gpts.streaming.parts import Job, Workers
from gpts.streaming.run import in_memory, stream
from gpts.streaming.source import Source, count_rows

__all__ = ["Job", "Source", "Workers", "count_rows", "in_memory", "stream"]
