"""Units for the states of a system in which its numbers are of one size."""

import numpy as np
import scipy

from lsi.arguments import Array


def balancing(A: Array) -> Array:
    """Powers of two s such that ``A * s / s[:, None]`` has rows and columns of equal norms."""
    coupling = A - np.diag(A.diagonal())  # a diagonal near 1 would hide any imbalance
    with np.errstate(invalid="ignore"):  # SciPy casts the scale factors to int on the way
        return scipy.linalg.matrix_balance(coupling, permute=False, separate=True)[1][0]
