"""The norms of a stable or marginal loop, one module for each.

Start at `h2`, which is the cost. `peaks` has the H-infinity norm, `peak_to_peak` has the L1 norm,
and `string_gain` has the growth from site to site.
"""
