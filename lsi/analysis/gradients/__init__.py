"""A loop as a differentiable function of the parameters of its controller.

Start at `cost`, which is the H2 cost on fixed `frequencies`. A `structure` maps the parameters to
taps, and `units` makes a plant look the same however it was written.
"""
