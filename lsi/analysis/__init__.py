"""What a plant allows and what a loop does: `verify`, `simulate` and `centralized_cost`.

Start at `verification`. A loop lies on the infinite `lattice` or on a `machine`, and either may be
`linked` by slow or lossy links. `norms` measures loops, `plant` finds hidden modes and the
centralized optimum, and `gradients` differentiates a loop for `tune`.
"""
