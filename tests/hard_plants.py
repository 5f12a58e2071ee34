"""Random plants that are finely sampled, weakly coupled, violent, and written in odd units."""

import numpy as np

import lsi

NEIGHBOURS = lsi.shift(1) + lsi.shift(-1)


def in_units(plant, states, inputs, measurements):
    """The same plant and cost, with each signal multiplied by the given factors."""
    T, U, Y = (np.diag(np.atleast_1d(factors)) for factors in (states, inputs, measurements))
    return transformed(plant, T, np.linalg.inv(U), Y)


def transformed(P, T, from_input=1, to_measurement=1):
    """The plant with the state T x."""
    back, U, Y = np.linalg.inv(T), from_input, to_measurement
    U, Y = (
        M * np.eye(n) if np.isscalar(M) else M for M, n in ((U, P.ninputs), (Y, P.nmeasurements))
    )
    return lsi.LTSIPlant(
        A=T @ P.A @ back,
        B1=T @ P.B1,
        B2=T @ P.B2 @ U,
        C1=P.C1 @ back,
        C2=Y @ P.C2 @ back,
        D11=P.D11,
        D12=P.D12 @ U,
        D21=Y @ P.D21,
        dt=P.dt,
    )


def draw(seed):
    """A plant in plain units, the same in odd ones, an E, and the extent that equals this E."""
    rng = np.random.default_rng(seed)

    def spread(low, high, size=None):
        return np.exp(rng.uniform(np.log(low), np.log(high), size))

    dt, coupling, growth = spread(1e-3, 1), spread(1e-6, 2), rng.uniform(0, 20)
    diffusion = coupling * (NEIGHBOURS - 2)
    kind = seed % 6
    if kind == 0:
        plant, E, extent = lsi.plants.SecondOrderChain(growth, coupling, rng.uniform(0, 2)), 1, 3
    elif kind == 1:
        plant, E, extent = lsi.plants.Platoon(dt, lag=rng.uniform(0.6, 2)), 1, 1
    elif kind == 2:
        noise = {"actuator_noise": dt**2, "input_weight": dt**-2, "state_weight": [1, 1 / dt]}
        plant, E, extent = lsi.plants.Wave(dt * np.sqrt(coupling), **noise), 1, 3
    else:
        A, B2 = [
            ([[1, dt], [0, 1 + dt * (growth + diffusion)]], [0, dt]),  # a sampled chain
            ([[1, dt], [dt * diffusion, 1]], [0, dt]),  # masses and springs
            ([[1 + dt * (growth + diffusion)]], [dt]),  # a rod that heats itself
        ][kind - 3]
        plant = lsi.LTSIPlant(**lsi.standard_channels(A, B2, np.eye(len(B2))[0]))
        E, extent = 1, 3
    units = spread(1e-4, 1e4, plant.nstates), spread(1e-4, 1e4), spread(1e-4, 1e4)
    return plant, in_units(plant, *units), E, extent
