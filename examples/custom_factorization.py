"""A factorization of one's own: that of Youla, Jabr and Bongiorno (1976), from coprime factors."""

import numpy as np

import lsi


def deadbeat_resolvent(A):
    """Return ``(zI - A)^-1`` for a nilpotent A, whose Neumann series ends."""
    term = np.eye(A.shape[0]) / lsi.z
    total = term
    for _ in range(1, A.shape[0]):
        term = A @ term / lsi.z
        total = total + term
    return total


class YoulaParameterization(lsi.Parameterization):
    """All stabilizing controllers as ``K = (Y + M Q) (X + N Q)^-1``, for any stable Q.

    The gains F and H make ``A + B2 F`` and ``A + H C2`` nilpotent, so all factors are FIR.
    """

    def __init__(self, plant, F, H):
        super().__init__(plant)
        self.F = lsi.SpatialTF(F)
        self.H = lsi.SpatialTF(H)
        self.regulator = deadbeat_resolvent(plant.A + plant.B2 @ self.F)
        self.observer = deadbeat_resolvent(plant.A + self.H @ plant.C2)

    def maps(self):
        return {"Q": lsi.Map(self.plant.ninputs, self.plant.nmeasurements)}

    def equations(self, maps):
        return []  # Q is free

    def state_maps(self, maps):
        """The controller is ``u = F x + v``, where v comes from the observer's error."""
        B2 = self.plant.B2
        C2 = self.plant.C2
        v_x = (maps.Q @ C2 - self.F) @ self.observer
        v_y = v_x @ self.H + maps.Q
        x_x = self.regulator @ (1 + B2 @ v_x)
        x_y = self.regulator @ B2 @ v_y
        return x_x, x_y, self.F @ x_x + v_x, self.F @ x_y + v_y

    def K(self, responses, z, theta):
        """The plant is ``N M^-1``, and the observer-based controller is ``Y X^-1``."""
        B2 = self.plant.B2
        C2 = self.plant.C2
        M = 1 + self.F @ self.regulator @ B2
        N = C2 @ self.regulator @ B2
        X = 1 - C2 @ self.regulator @ self.H
        Y = -self.F @ self.regulator @ self.H
        Q = responses.Q
        return (Y + M @ Q)(z, theta) @ np.linalg.inv((X + N @ Q)(z, theta))


if __name__ == "__main__":
    string = lsi.plants.Wave(courant=0.5)
    pull = 0.25 * (lsi.shift(1) - 2 + lsi.shift(-1))
    youla = YoulaParameterization(string, F=[[-1 - pull, -1]], H=[[-2 - pull], [-1 - pull]])
    lsi.testing.check_parameterization(youla)
    print(youla.synthesize(extent=1))
    print(youla.synthesize(extent=1, horizon=4))
    print(lsi.SLParameterization(string).synthesize(parameter_extent=1))
