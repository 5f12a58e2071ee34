"""The local search over a controller's parameters.

Start at `solution`. `continuation` leads from small structures to large ones, `multistart` chooses
among starts, and `descent` is the one local method. It works on a `problem`, which is a `lattice`
or a `machine`.
"""
