"""All stable solutions of linear recursions, with exact zeros told from rounding.

Start at `pencil`, which explains the equations. `deflation` turns them into a `solution_set`,
computing on `stochastic` matrices, and `routes` has a delicate pencil solved in several ways.
"""
