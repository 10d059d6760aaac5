"""Faults of meters that only a series shows.

A run keeps a bounded `Sample` of its frames and a `Tally` of all rejections. On request, the
sample is fitted again to get each meter's error by the others' word (`refits`), each meter's
errors are matched with the shapes that faults have (`shapes`, `frozen`), and the best explanations
are left out until the rest is sound (`diagnosis`).
"""
