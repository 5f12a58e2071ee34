"""Optimization and linear equations over sequences. Nothing here knows of space or plants."""
