"""Exact synthesis on machines: its values, its maps, its controllers and its refusals."""

import pickle
import runpy
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

import lsi
from tests.networks import SIDES, closed, hops_on, network, network_cases, random_graph, variances
from tests.oracles.finite_horizon import fir_cost
from tests.reference import PARAMETERIZATIONS

SL, IO, NRF, STATE_FEEDBACK = PARAMETERIZATIONS.values()
SEEDS = st.integers(0, 10_000)
PAPER = lsi.plants.SecondOrderChain()
WAVES = lsi.Machine(lsi.plants.Wave(), 6)
Z = 1.2 + 0.7j


def local_model(seed, count=5):
    """Return an unstable network of sites with one or two states, in shuffled order."""
    rng = np.random.default_rng(seed)
    graph = random_graph(rng, count)
    has_two = np.flatnonzero(rng.random(count) < 0.4)
    n = count + len(has_two)
    A = np.zeros((n, n))
    A[:count, :count] = 0.5 * graph * rng.uniform(0.5, 1, graph.shape) + np.diag(
        rng.uniform(0.3, 1.2, count)
    )
    A[count:, :count] = np.eye(count)[has_two]
    A[has_two, np.arange(count, n)] = rng.uniform(-0.4, 0.4, len(has_two))
    order = rng.permutation(n)
    inputs, sensors = rng.permutation(count), rng.permutation(count)
    model = {
        "A": A[order][:, order],
        "B2": np.eye(n)[order][:, inputs],
        "C2": np.eye(n)[sensors][:, order],
    }
    model |= {"B1": np.eye(n, n + count), "D21": np.eye(count, n + count, n)}
    model |= {"C1": np.eye(n + count, n), "D12": np.eye(n + count, count, -n)}
    owners = {"x": np.append(range(count), has_two)[order], "u": inputs, "y": sensors}
    return model | {"D11": np.zeros((n + count, n + count)), "owners": owners, "graph": graph}


def chain(count, seed=None):
    """Return an unstable chain with an input at every other site."""
    factors = (
        np.ones(count) if seed is None else np.random.default_rng(seed).uniform(0.9, 1.1, count)
    )
    A = scipy.sparse.diags_array(
        [0.5 * factors[1:], 0.25 * factors, 0.5 * factors[1:]], offsets=[-1, 0, 1]
    )
    one = scipy.sparse.eye_array(count, format="csr")
    inputs = one[:, ::2]
    blocks = {
        "C1": scipy.sparse.vstack([one, 0 * inputs.T]),
        "D12": scipy.sparse.vstack([0 * inputs, inputs.T @ inputs]),
    }
    owners = {"x": range(count), "u": range(0, count, 2), "y": range(count)}
    return lsi.Machine.from_matrices(A, one, inputs, C2=one, **blocks, owners=owners)


@cache
def open_string():
    return SL(lsi.Machine(PAPER, 16)).synthesize(extent=3)


@pytest.mark.parametrize("case", network_cases("synthesize"), ids=lambda case: case["network"])
def test_the_reference_networks(case):
    method = PARAMETERIZATIONS[case["parameterization"]](network(case["network"]))
    if case["cost"] == "infeasible":
        with pytest.raises(lsi.InfeasibleError, match=r"sites 0, \d"):
            method.synthesize(**case["request"])
        return
    design = method.synthesize(**case["request"])
    assert design.cost == pytest.approx(case["cost"], rel=1e-7)
    assert design.verify().h2_norm == pytest.approx(case["cost"], rel=1e-6)
    assert design.controller.communication_extent <= max(
        G.extent for G in design.responses.values()
    )


@given(SEEDS)
def test_the_maps_solve_the_equations_and_keep_to_the_extent(seed):
    model = local_model(seed)
    machine = lsi.Machine.from_matrices(**model)
    design = SL(machine).synthesize(extent=2)
    R, N, M, L = (G(Z) for G in design.responses.values())
    A, B2, C2 = (model[key] for key in ("A", "B2", "C2"))
    pencil = Z * np.eye(len(A)) - A
    maps = np.block([[R, N], [M, L]])
    np.testing.assert_allclose(
        np.hstack([pencil, -B2]) @ maps, np.eye(len(A), len(A) + 5), atol=1e-10
    )
    np.testing.assert_allclose(
        maps @ np.vstack([pencil, -C2]), np.eye(len(A) + 5, len(A)), atol=1e-10
    )
    x, u, y = model["owners"].values()
    is_far = hops_on(model["graph"])[np.ix_(np.append(x, u), np.append(x, y))] > 2
    assert not maps[is_far].any()
    K = design.controller.to_control()
    assert np.sqrt(variances(*closed(model, K)).sum() / 5) == pytest.approx(design.cost, rel=1e-6)
    np.testing.assert_allclose(K(Z), L - M @ np.linalg.solve(R, N), atol=1e-6)
    np.testing.assert_allclose(design.responses.N.to_control()(Z), N, atol=1e-9)
    samples = design.responses.M.impulse_response(200)
    np.testing.assert_allclose(np.tensordot(Z ** -np.arange(200.0), samples, 1), M, atol=1e-9)


@given(SEEDS, st.booleans())
def test_a_horizon_gives_the_least_squares_optimum(seed, state_feedback):
    model = local_model(seed, count=4)
    method = (STATE_FEEDBACK if state_feedback else SL)(lsi.Machine.from_matrices(**model))
    costs = []
    for extent, horizon in ((0, 5), (1, 1), (1, 5), (2, 6)):
        costs.append(fir_cost(model, hops_on(model["graph"]), extent, horizon, state_feedback))
        try:
            cost = method.synthesize(extent=extent, horizon=horizon).cost
        except lsi.InfeasibleError:
            cost = np.inf
        assert cost == pytest.approx(costs[-1], rel=1e-7)
    assert method.synthesize(extent=2).cost <= costs[-1] < np.inf


@given(SEEDS)
def test_sl_and_io_give_the_same_controller(seed):
    machine = lsi.Machine.from_matrices(**local_model(seed))
    first, second = (
        kind(machine).synthesize(extent=2).controller.to_control() for kind in (SL, IO)
    )
    np.testing.assert_allclose(first(Z), second(Z), atol=1e-6)


@given(SEEDS)
def test_the_cost_does_not_depend_on_the_units_of_each_entry(seed):
    model = local_model(seed)
    rng = np.random.default_rng(seed)
    units = {key: 10 ** rng.uniform(-3, 3, len(sites)) for key, sites in model["owners"].items()}
    scaled = {
        key: model[key] * units.get(source, 1) / np.reshape(units.get(to, 1), (-1, 1))
        for key, (to, source) in SIDES.items()
    }
    first, second = (
        SL(lsi.Machine.from_matrices(**each)).synthesize(extent=2)
        for each in (model, model | scaled)
    )
    assert second.cost == pytest.approx(first.cost, rel=1e-8)
    assert second.verify().h2_norm == pytest.approx(first.cost, rel=1e-6)


@pytest.mark.parametrize(
    ("kind", "asked"),
    [
        (SL, {"extent": 3}),
        (SL, {"extent": 4, "speed": 3, "horizon": 9}),
        (IO, {"extent": 3}),
        (NRF, {"extent": 2}),
        (STATE_FEEDBACK, {"extent": {"R": 1, "M": range(-2, 4)}}),
    ],
)
def test_a_long_ring_has_the_cost_of_the_lattice(kind, asked):
    design = kind(lsi.Machine(PAPER, 12, boundary="periodic")).synthesize(**asked)
    assert design.cost == pytest.approx(kind(PAPER).synthesize(**asked).cost, rel=1e-8)
    assert design.verify().h2_norm == pytest.approx(design.cost, rel=1e-6)


@pytest.mark.parametrize("kind", [SL, IO, NRF, STATE_FEEDBACK])
@pytest.mark.parametrize(
    "machine",
    [
        WAVES,
        lsi.Machine(lsi.plants.HeatRod(loss=0.1), 6, boundary="free", dead_inputs=[2]),
        lsi.Machine(lsi.plants.Wave2D(), mask=[[1, 1, 1], [1, 1, 0]]),
        lsi.Machine(PAPER, graph=[(0, 1), (1, 2), (1, 3), (4, 5)]),
        lsi.Machine.from_matrices(**local_model(1)),
    ],
    ids=["string", "dead input", "mask", "graph", "matrices"],
)
def test_every_parameterization_passes_its_check(kind, machine):
    lsi.testing.check_parameterization(kind(machine))


def test_dead_sites_are_neither_read_nor_commanded():
    machine = lsi.Machine(lsi.plants.HeatRod(loss=0.1), 8, dead_inputs=[2], dead_measurements=[5])
    design = SL(machine).synthesize(extent=7)
    assert design.cost == pytest.approx(lsi.centralized_cost(machine), rel=1e-8)
    K = SL(machine).synthesize(extent=3).controller.to_control()(Z)
    assert not K[2].any()
    assert not K[:, 5].any()
    with pytest.raises(ValueError, match="dead measurements"):
        STATE_FEEDBACK(machine)


def test_a_users_factorizations_work_unchanged():
    example = runpy.run_path(Path(__file__).parents[2] / "examples" / "custom_factorization.py")
    pull = 0.25 * (np.eye(6, k=1) - 2 * np.eye(6) + np.eye(6, k=-1))
    one = np.eye(6)
    F = np.kron(-one - pull, [[1, 0]]) + np.kron(-one, [[0, 1]])
    H = np.kron(-2 * one - pull, [[1], [0]]) + np.kron(-one - pull, [[0], [1]])
    youla = example["YoulaParameterization"](WAVES, F, H)
    lsi.testing.check_parameterization(youla)
    assert youla.synthesize(extent=5).cost == pytest.approx(lsi.centralized_cost(WAVES), rel=1e-8)

    class Stacked(STATE_FEEDBACK):
        def maps(self):
            n, m = self.plant.nstates, self.plant.ninputs
            return {"R": lsi.Map(n, n), "M": lsi.Map(m, n)}

        def equations(self, maps):
            row = lsi.SpatialTF.block([[lsi.z - self.plant.A, -self.plant.B2]])
            column = lsi.SpatialTF.block([[maps.R], [maps.M]])
            return [row @ column - 1]

    class TooWeak(SL):
        def equations(self, maps):
            return super().equations(maps)[:2]

    machine = network("chain")
    assert (
        Stacked(machine).synthesize(extent=3, speed=2).cost
        <= STATE_FEEDBACK(machine).synthesize(extent=3, speed=2).cost + 1e-9
    )
    with pytest.raises(AssertionError):
        lsi.testing.check_parameterization(TooWeak(WAVES))


def test_the_papers_plant_on_an_open_string():
    design = open_string()
    assert design.cost == pytest.approx(30.340384, abs=1e-6)
    assert design.controller.order <= 35
    assert design.controller.communication_extent == 3
    smaller = design.controller.reduce(0.01)
    assert smaller.order <= 16
    assert lsi.verify(design.plant, smaller).h2_norm <= 1.01 * design.cost


def test_a_design_goes_on_to_limits_tuning_and_c(tmp_path):
    machine = network("plate")
    design = STATE_FEEDBACK(machine).synthesize(extent=1)
    tuned = lsi.tune(machine, start=design.controller.reduce(0.01))
    assert tuned.cost < design.cost
    limited = lsi.with_limits(machine, design, u_limits=1)
    assert np.abs(lsi.simulate(machine, limited, steps=50, seed=0).u).max() == 1
    assert "#define LAW_LINKS 4\n" in lsi.export_c(limited, tmp_path)[0].read_text()


def test_integral_action_and_feedthrough():
    rod = lsi.plants.HeatRod(loss=0.1)
    design = SL(lsi.Machine(rod.with_integral_action(), 4)).synthesize(extent=3)
    run = lsi.simulate(lsi.Machine(rod, 4), design, steps=300, reference=1)
    assert run.y[-1] == pytest.approx(1)
    leaky = SL(lsi.Machine(rod.replace(D22=0.3), graph=np.zeros((3, 3)))).synthesize(extent=0)
    assert leaky.verify().h2_norm == pytest.approx(leaky.cost, rel=1e-6)
    with pytest.raises(ValueError, match="algebraic loop across sites"):
        _ = SL(lsi.Machine(rod.replace(D22=0.3), 5)).synthesize(extent=2).controller


def test_a_long_chain_is_solved_block_by_block(caplog):
    with caplog.at_level("INFO", "lsi"):
        design = STATE_FEEDBACK(chain(600)).synthesize(extent=3)
    assert 2 <= sum("answered" in line for line in caplog.messages) <= 12
    shorter = [
        STATE_FEEDBACK(chain(count)).synthesize(extent=3).cost ** 2 * count for count in (20, 22)
    ]
    assert design.cost**2 * 600 == pytest.approx(shorter[0] + 290 * (shorter[1] - shorter[0]))
    kick = np.eye(600)[301]
    x = lsi.simulate(design.plant, design, steps=30, x0=kick, check_stability=False).x
    np.testing.assert_allclose(
        x, design.responses.R[:, 301].impulse_response(31)[1:, :, 0], atol=1e-7
    )


def test_files_and_pickles_keep_a_design(tmp_path):
    for design in (
        IO(WAVES).synthesize(extent=2),
        NRF(WAVES).synthesize(extent=2),
        STATE_FEEDBACK(network("plate")).synthesize(extent={"R": 1, "M": 2}, horizon=3),
    ):
        lsi.save(design, tmp_path / "design.lsi")
        for loaded in (lsi.load(tmp_path / "design.lsi"), pickle.loads(pickle.dumps(design))):
            assert (loaded.cost, loaded.request) == (design.cost, design.request)
            for name, G in design.responses.items():
                np.testing.assert_allclose(loaded.responses[name](Z), G(Z), atol=1e-14)
                assert loaded.responses[name].extent == G.extent
            assert loaded.verify().h2_norm == pytest.approx(design.cost, rel=1e-6)


def test_a_sweep_has_exact_and_tuned_points():
    table = lsi.sweep(
        network("chain"),
        extents=[1, 3],
        communication_extents=[1],
        order=0,
        parameterizations=STATE_FEEDBACK,
    )
    assert table[0].status == "infeasible"
    assert table["cost"][1:] == pytest.approx([1.33572341, 1.522745239])


def test_an_infeasible_request_says_where_and_what_works():
    method = STATE_FEEDBACK(chain(9).replace(dead_inputs=[4]))
    with pytest.raises(
        lsi.InfeasibleError, match=r"disturbance at sites? \d.* cannot be contained"
    ) as caught:
        method.synthesize(extent=2)
    smallest = caught.value.minimal_extent
    assert smallest == method.minimal_extent() > 2
    method.synthesize(extent=smallest)
    with pytest.raises(lsi.InfeasibleError, match="horizon=1 is too short") as caught:
        method.synthesize(extent=8, horizon=1)
    method.synthesize(extent=8, horizon=caught.value.minimal_horizon)
    with pytest.raises(lsi.InfeasibleError):
        method.synthesize(extent=8, horizon=caught.value.minimal_horizon - 1)
    with pytest.raises(lsi.InfeasibleError, match=r"speed=0\.3 is too slow"):
        method.synthesize(extent=8, speed=0.3)


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        (lambda: SL(WAVES).synthesize(parameter_extent=1), "parameter_extent is for the infinite"),
        (
            lambda: SL(WAVES).synthesize(extent=3, objective=lsi.Hinf()),
            "Hinf.* is for the infinite",
        ),
        (lambda: SL(WAVES).family(extent=3), "family is for the infinite"),
        (lambda: SL(WAVES).model_matching(extent=3), "model_matching is for the infinite"),
        (lambda: SL(network("tree")).synthesize(extent=[0, 1]), "a graph has no offsets"),
        (lambda: NRF(network("chain")), "one input per site"),
        (lambda: SL(chain(1000)).synthesize(extent=6), "limit.*lsi.tune.*graph="),
        (lambda: IO(chain(3000)).synthesize(extent=6), "limit.*lsi.tune"),
        (lambda: STATE_FEEDBACK(network("grid_held")).synthesize(extent=1), "'zoh'.*method="),
        (
            lambda: SL(lsi.Machine(PAPER, 8, dead_inputs=[3])).synthesize(extent=3),
            "not stabilizable",
        ),
        (
            lambda: SL(
                lsi.Machine(lsi.plants.Swing(damping=0.5, method="on_site"), 3, boundary="free")
            ).minimal_extent(),
            "drift",
        ),
        (
            lambda: SL(
                lsi.Machine.from_matrices(0.5, 1, 1, 1, 1, owners={"u": [0], "y": [0]}, graph=[])
            ).synthesize(extent=0),
            r"owners\['x'\]",
        ),
    ],
)
def test_refusals(request_, message):
    with pytest.raises((ValueError, TypeError, lsi.InfeasibleError), match=message):
        request_()
