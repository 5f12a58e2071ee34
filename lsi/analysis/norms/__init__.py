"""The norms of a stable or marginal loop, one module for each.

Start at `measures`, which leads to `h2`, `peaks` and `peak_to_peak`. `string_gain` is the growth
from site to site.
"""
