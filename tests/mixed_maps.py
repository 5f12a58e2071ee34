"""A user's factorization with latent maps: those from the disturbances to y and u."""

import lsi
from lsi import Map, z


class MixedParameterization(lsi.Parameterization):
    """``[y; u] = [yx yy; ux uy] [w_x; w_y]``. The maps to x, R and N, are latent."""

    def maps(self):
        n, m, p = self.plant.nstates, self.plant.ninputs, self.plant.nmeasurements
        named = {"yx": Map(p, n), "yy": Map(p, p), "ux": Map(m, n), "uy": Map(m, p)}
        return named | {"R": Map(n, n, latent=True), "N": Map(n, p, latent=True)}

    def equations(self, maps):
        A, B2, C2 = self.plant.A, self.plant.B2, self.plant.C2
        return [
            (z - A) @ maps.R - B2 @ maps.ux - 1,
            (z - A) @ maps.N - B2 @ maps.uy,
            maps.yx - C2 @ maps.R,
            maps.yy - C2 @ maps.N - 1,
            maps.yx @ (z - A) - maps.yy @ C2,
            maps.ux @ (z - A) - maps.uy @ C2,
            maps.R @ (z - A) - maps.N @ C2 - 1,
        ]

    def state_maps(self, maps):
        return maps.R, maps.N, maps.ux, maps.uy
