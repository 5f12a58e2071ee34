"""Goals other than plain H2, as convex programs over the feasible responses.

Start at `exchange`. It solves `programs` on a growing `basis`, and tightens them until the goals
hold.
"""
