"""Many results at a glance: sweeps over extents and plants, and figures.

Start at `sweep`, whose result is a `table`. `plots` loads matplotlib on first use.
"""
