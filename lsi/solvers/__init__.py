"""Numerical methods on arrays. Nothing here knows of plants or transfer functions."""
