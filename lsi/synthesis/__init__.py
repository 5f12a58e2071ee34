"""Exact optimal controllers whose closed loop has a finite extent.

Start at `system_level`, which holds `SLParameterization`. `input_output` holds
`IOParameterization`, and `model_matching` holds `ModelMatchingProblem`, to which both reduce. All
derive from `parameterization`, and return a `design`. The folders below do the work: the `engine`
sets up the equations, `recursions` solves them, and `convex` serves goals other than H2.
"""
