"""Offsets, transfer functions on the lattice, and their finite forms."""
