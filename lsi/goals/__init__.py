"""Objectives and constraints, for both `synthesize` and `tune`, with one module for each goal.

Start at `goal`. A goal is a function of the numbers of a `loop`, each of which is a `quantity` with
a smooth and a convex form. `spectral_radius` is the model for a new one.
"""
