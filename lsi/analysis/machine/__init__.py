"""Loops on a machine, which has finitely many sites.

Start at `loop`. `stability` gives the verdict, and a `stand_in` is a short line that is proved to
answer for a long one.
"""
