"""What a plant allows and what a loop does: `verify`, `simulate` and `centralized_cost`.

Start at `loop`, which explains what every loop offers, and then at `verification` and its `report`.
A loop lies on the infinite `lattice` or on a `machine`, with `prompt` links or `linked` by slow or
lossy ones. `norms` measures loops, `plant` finds hidden modes and the centralized optimum, and
`gradients` differentiates a loop for `tune`. `simulation` runs a loop in time.
"""
