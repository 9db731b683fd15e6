"""The statistics that several methods share, each written once. NumPy in, NumPy out."""

import math

#: Decibels in one natural log of intensity.
DB_PER_LOG = 10 / math.log(10)
