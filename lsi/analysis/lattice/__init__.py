"""Loops on the infinite lattice, which are one small system for each theta.

Start at `loop`. `stability` gives the verdict, with a `proof` for all theta. Beside a drift it
relies on `slow_modes`.
"""
