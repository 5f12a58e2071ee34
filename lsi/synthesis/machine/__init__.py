"""Synthesis on a machine, from the same maps and equations, and by the same solver of pencils.

Start at `problem.py`.
"""
