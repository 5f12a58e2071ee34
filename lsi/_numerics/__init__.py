"""Numerical methods on arrays. Nothing here knows of plants, sites or taps.

Each module names and cites its method. `unit_circle` holds every threshold for poles near the
circle, and is the place to start. `gramians`, `riccati` and `hinf_norm` do most of the work.
"""
