"""A plant's frequency response, from its blocks."""

import numpy as np

import lsi

Z, THETA = 1.3 + 0.6j, 0.7


def response(plant, z=Z, theta=THETA):
    here = lsi.shift((0,) * plant.dimension)
    A, B1, B2, C1, C2, D11, D12, D21, D22 = ((here * G)(0, theta) for G in plant.blocks.values())
    states = np.linalg.solve(z * np.eye(len(A)) - A, np.hstack([B1, B2]))
    return np.vstack([C1, C2]) @ states + np.block([[D11, D12], [D21, D22]])
