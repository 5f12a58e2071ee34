"""Loops whose links are slow or lose messages.

Start at `lifting`, which builds the mean loop. `lattice` and `machine` add the variance that losses
cause.
"""
