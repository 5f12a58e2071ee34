"""Controllers of bounded communication, by local search: `tune`, reduction and anti-windup.

Start at `tune`. Its arguments become a `request` for a `lattice` or for a `machine`, as `reading`
decides, and that goes to the `search`. `reduction` serves `Controller.reduce`, and `anti_windup`
holds `with_limits`.
"""
