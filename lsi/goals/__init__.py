"""Objectives and constraints, for both ways to a controller."""
