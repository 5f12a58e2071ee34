"""Goals other than plain H2: convex programs over a basis of the feasible responses."""
