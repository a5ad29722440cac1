#!/usr/bin/python3
"""Large arrays that are walked in order, and one that is sorted. It needs python3-numpy."""

import numpy

values = numpy.random.default_rng(1).integers(1 << 40, size=12_000_000)
sums = numpy.cumsum(values % 1000)
for _ in range(5):
    values ^= sums
    values += values >> 7
values.sort()
print(values[::1_000_000], sums[-1])
