"""What a plant allows, whatever the controller.

Start at `drift`, which sorts the `hidden_modes` of a lattice into drifts and obstacles.
`machine_modes` does that for a whole machine, and `lqg` gives the centralized optimum.
"""
