"""Finite rings, tori and strings: signals on them, and their export to python-control."""
