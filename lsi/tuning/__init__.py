"""Controllers of bounded communication, by local search: `tune`, reduction and anti-windup.

Start at `tune`, which reads a `request` and hands it to the `search`. `reduction` serves
`Controller.reduce`, and `anti_windup` holds `with_limits`.
"""
