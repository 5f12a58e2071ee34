"""Sweeps of the optimal cost over extents, plants and parameterizations."""
