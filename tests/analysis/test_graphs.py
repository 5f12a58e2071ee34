"""Loops on graphs, against NumPy on the whole matrices, and against the same lattice."""

import control
import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st

import lsi
from tests.networks import closed, random_controller, random_graph, random_model, variances

SEEDS = st.integers(0, 10_000)
LAPLACIAN = lsi.shift(1) - 2 + lsi.shift(-1)
PLATE = lsi.LTSIPlant(
    **lsi.standard_channels(
        {(0, 0): 0.5, (0, 1): 0.2, (0, -1): 0.1, (1, 0): 0.1, (-1, 0): 0.1}, 1, 1
    )
)
NORMS = "spectral_radius", "h2_norm", "hinf_norm", "l1_norm", "disk_margin"


def loop_of_seed(seed, **changes):
    model = random_model(seed, radius=0.6)
    machine = lsi.Machine.from_matrices(**model, **changes)
    matrices = random_controller(model, seed)
    return model, machine, lsi.MachineController.from_matrices(machine, *matrices), matrices


def largest_gain(A, B, C, D):
    return control.linfnorm(control.ss(A, B, C, D, 1), tol=1e-9)[0]


@given(SEEDS)
def test_all_norms_are_those_of_the_whole_matrices(seed):
    model, machine, controller, matrices = loop_of_seed(seed)
    K = controller.to_control()
    for name, matrix in zip("ABCD", matrices, strict=True):
        np.testing.assert_array_equal(getattr(K, name), matrix)
    A, B, C, D = system = closed(model, K)
    report = lsi.verify(machine, controller)
    rows = variances(*system)
    assert report.spectral_radius == pytest.approx(np.abs(np.linalg.eigvals(A)).max())
    assert report.h2_norm == pytest.approx(np.sqrt(rows.sum() / 5))
    assert report.site_costs == pytest.approx(np.bincount(model["owners"]["zeta"], rows))
    assert report.hinf_norm == pytest.approx(largest_gain(*system), rel=1e-5)
    moduli = abs(D) + sum(abs(C @ np.linalg.matrix_power(A, t) @ B) for t in range(200))
    assert report.l1_norm == pytest.approx(moduli.sum(axis=1).max(), rel=1e-5)
    m = K.noutputs
    at_input = {"B1": model["B2"], "C1": 0 * model["B2"].T, "D11": np.eye(m) / 2}
    at_input |= {"D12": np.eye(m), "D21": np.zeros((K.ninputs, m))}
    peak = largest_gain(*closed(model | at_input, K))
    assert report.disk_margin == pytest.approx(1 / peak, rel=1e-5)
    assert controller.communication_extent == 1


@given(SEEDS)
def test_simulation_and_runner_keep_the_order_of_each_signal(seed):
    model, machine, controller, matrices = loop_of_seed(seed)
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(len(model["A"]))
    w = rng.standard_normal((6, model["B1"].shape[1]))
    reference = rng.standard_normal(len(model["C2"]))
    bound = rng.uniform(0.01, 0.1, model["B2"].shape[1])
    run = lsi.simulate(
        machine, controller, x0=x, w=w, reference=reference, u_limits=(-bound, bound)
    )
    linear = lsi.simulate(machine, controller, x0=x, w=w)
    wanted = control.forced_response(
        control.ss(*closed(model, controller.to_control()), 1), U=w.T, X0=np.append(x, np.zeros(5))
    )
    np.testing.assert_allclose(linear.zeta, wanted.outputs.T, atol=1e-12)
    AK, BK, CK, DK = matrices
    xi = np.zeros(5)
    runner = controller.runner()
    for t in range(6):
        y = model["C2"] @ x + model["D21"] @ w[t]
        u = CK @ xi + DK @ (y - reference)
        np.testing.assert_allclose(runner.step(y, reference=reference), u, atol=1e-12)
        u = np.clip(u, -bound, bound)
        np.testing.assert_allclose(
            np.hstack([run.x[t], run.y[t], run.u[t]]), [*x, *y, *u], atol=1e-12
        )
        xi = AK @ xi + BK @ (y - reference)
        x = model["A"] @ x + model["B1"] @ w[t] + model["B2"] @ u


@given(SEEDS)
@settings(max_examples=4)
def test_renumbering_the_sites_changes_nothing(seed):
    model, machine, controller, (A, B, C, D) = loop_of_seed(
        seed, dead_measurements=[True, *[False] * 4]
    )
    new = np.random.default_rng(seed).permutation(5)
    old = np.argsort(new)
    model |= {"graph": model["graph"][old][:, old], "dead_measurements": machine.dead_measurements}
    model["owners"] = {key: new[sites] for key, sites in model["owners"].items()}
    other = lsi.Machine.from_matrices(**model)
    moved = lsi.MachineController.from_matrices(other, A[old][:, old], B[old], C[:, old], D)
    assert lsi.centralized_cost(other) == pytest.approx(lsi.centralized_cost(machine))
    for links in (None, lsi.Links(1, 2, 0.3)):
        first = lsi.verify(machine, controller, links=links)
        second = lsi.verify(other, moved, links=links)
        assert second.site_costs[new] == pytest.approx(first.site_costs)
    costs = [lsi.tune(each, communication_extent=1, order=0).cost for each in (machine, other)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-4)


@pytest.mark.parametrize("links", [None, lsi.Links(1), lsi.Links(2, 2), lsi.Links(0, 1, 0.3)])
@pytest.mark.parametrize("shape", [(5,), (2, 3)])
def test_a_lattice_given_as_matrices_is_the_same_machine(shape, links):
    plant = lsi.plants.HeatRod(loss=0.05) if len(shape) == 1 else PLATE
    lattice = lsi.Machine(plant, shape, dead_inputs=[(1,) * len(shape)])
    law = lsi.tune(lattice, communication_extent=1, order=1).controller
    sites = np.arange(np.prod(shape))
    owners = {"x": sites, "u": sites, "y": sites, "zeta": sites.repeat(plant.nregulated)}
    whole = lsi.Machine(plant, shape).to_control()
    machine = lsi.Machine.from_control(
        whole, owners=owners, dead_inputs=lattice.dead_inputs.ravel()
    )
    K = law.to_control()
    controller = lsi.MachineController.from_matrices(machine, K.A, K.B, K.C, K.D)
    wanted = lsi.verify(lattice, law, links=links)
    found = lsi.verify(machine, controller, links=links)
    for name in NORMS[: 2 if links and links.loss else None]:
        assert getattr(found, name) == pytest.approx(getattr(wanted, name), rel=1e-5)
    assert found.site_costs == pytest.approx(wanted.site_costs.ravel())
    for reads_x in (False, True):
        costs = [lsi.centralized_cost(each, state_feedback=reads_x) for each in (lattice, machine)]
        assert costs[0] == pytest.approx(costs[1])


def test_on_site_feedthrough_is_solved_and_a_loop_across_sites_is_refused():
    model, _, _, _ = loop_of_seed(3)
    is_on_site = model["owners"]["y"][:, None] == model["owners"]["u"]
    machine = lsi.Machine.from_matrices(**model, D22=0.5 * is_on_site)
    controller = lsi.MachineController.from_matrices(machine, D=-0.1 * is_on_site.T)
    whole = machine.to_control().lft(controller.to_control())
    cost = np.sqrt(variances(whole.A, whole.B, whole.C, whole.D).sum() / 5)
    assert is_on_site.any()
    assert lsi.verify(machine, controller).h2_norm == pytest.approx(cost)
    with pytest.raises(ValueError, match="D22"):
        lsi.verify(machine.replace(D22=np.ones(is_on_site.shape)), controller)


def test_states_need_owners_only_for_state_feedback():
    model, machine, controller, _ = loop_of_seed(1)
    mesh = lsi.Machine.from_matrices(**model | {"owners": {k: model["owners"][k] for k in "uy"}})
    report = lsi.verify(mesh, controller)
    assert report.h2_norm == pytest.approx(lsi.verify(machine, controller).h2_norm)
    with pytest.raises(ValueError, match=r"owners\['zeta'\]"):
        _ = report.site_costs
    with pytest.raises(ValueError, match=r"owners\['x'\]"):
        lsi.tune(mesh, communication_extent=1, state_feedback=True)


def test_a_controller_fits_only_its_own_graph():
    model, machine, controller, _ = loop_of_seed(1)
    other = lsi.Machine.from_matrices(**model | {"graph": np.ones((5, 5))})
    with pytest.raises(ValueError, match="for another machine"):
        lsi.verify(other, controller)
    with pytest.raises(ValueError, match="D of controller is not even"):
        lsi.verify(machine, lsi.Controller(D={1: np.ones((2, 2))}))


# Equal sites


def laplacian_of(weights):
    return np.diag(weights.sum(axis=1)) - weights


def scaled_graph(seed, count, largest):
    weights = random_graph(np.random.default_rng(seed), count)
    return weights * largest / np.linalg.eigvalsh(laplacian_of(weights))[-1]


@pytest.mark.parametrize("largest", [3.0, 4.0, 4.3])
def test_the_papers_design_runs_on_a_graph(chain_design, largest):
    weights = scaled_graph(0, 14, largest)
    machine = lsi.Machine(chain_design.plant, graph=weights)
    P = machine.to_control()
    values, vectors = np.linalg.eigh(laplacian_of(weights))
    thetas = np.arccos(1 - values / 2 + 0j)
    modes = scipy.linalg.block_diag(*(chain_design.plant.A(0, theta).real for theta in thetas))
    basis = np.kron(vectors, np.eye(2))
    np.testing.assert_allclose(P.A, basis @ modes @ basis.T, atol=1e-12)
    loop = P.lft(chain_design.controller.to_control(machine))
    report = lsi.verify(machine, chain_design)
    rows = variances(loop.A, loop.B, loop.C, loop.D)
    assert report.stable
    assert report.h2_norm == pytest.approx(np.sqrt(rows.sum() / 14))
    assert report.site_costs == pytest.approx(rows.reshape(14, -1).sum(axis=1))
    assert ("scale the weights by 0.929" in str(report)) == (largest > 4)
    x0 = np.zeros((14, 2))
    x0[13] = 1
    x = lsi.simulate(machine, chain_design, steps=30, x0=x0).x
    hops = scipy.sparse.csgraph.shortest_path(weights, unweighted=True)[13]
    assert np.abs(x[:, hops > 4]).max(initial=0) < 1e-9 * np.abs(x).max()


@pytest.mark.parametrize("links", [None, lsi.Links(2, 1, 0.1)])
@pytest.mark.parametrize("dead", [None, [2]])
def test_a_path_is_the_string_with_free_ends(dead, links):
    plant = lsi.plants.HeatRod(loss=0.02).with_integral_action(
        weight=0.1, leak=0.01 - 0.1 * LAPLACIAN
    )
    law = lsi.tune(plant, communication_extent=1, order=1)
    path = lsi.Machine(plant, graph=[(j, j + 1) for j in range(4)], dead_measurements=dead)
    string = lsi.Machine(plant, 5, boundary="free", dead_measurements=dead)
    found, wanted = (lsi.verify(each, law, links=links) for each in (path, string))
    for name in NORMS[: 2 if links else None]:
        assert getattr(found, name) == pytest.approx(getattr(wanted, name), rel=1e-5)
    links = links and lsi.Links(2)
    runs = [
        lsi.simulate(each, law, steps=9, seed=0, reference=1, links=links)
        for each in (path, string)
    ]
    np.testing.assert_allclose(runs[0].zeta, runs[1].zeta, atol=1e-12)


@pytest.mark.parametrize("largest", [3.5, 9.0])
@pytest.mark.parametrize("islands", [1, 2])
def test_swing_is_the_network_of_generators(largest, islands):
    weights = np.kron(np.eye(islands), scaled_graph(1, 6, largest))
    count = len(weights)
    plant = lsi.plants.Swing()
    i, j = np.nonzero(np.tril(weights))
    one = np.eye(count)
    flows = 2 * np.sqrt(weights[i, j])[:, None] * (one[i] - one[j])
    A = np.block([[0 * one, one], [-2 / 0.035 * laplacian_of(weights), -0.005 / 0.035 * one]])
    channels = lsi.standard_channels(
        A,
        np.vstack([0 * one, one / 0.035]),
        np.hstack([0 * one, one]),
        state_weight=scipy.linalg.block_diag(flows, one),
        input_weight=3,
        actuator_noise=0.007,
        sensor_noise=0.0015,
    )
    owners = dict.fromkeys("uy", range(count))
    whole = lsi.Machine.from_continuous(**channels, dt=0.02, owners=owners, graph=weights)
    equal = lsi.Machine(plant, graph=weights)
    droop = lsi.Controller(D=-0.2 + 0.02 * LAPLACIAN)
    found, wanted = (lsi.verify(each, droop) for each in (equal, whole))
    assert found.marginal
    assert wanted.marginal
    for name in ("h2_norm", "hinf_norm", "disk_margin"):
        assert getattr(found, name) == pytest.approx(getattr(wanted, name), rel=1e-5)
    assert found.site_costs.mean() == pytest.approx(found.h2_norm**2, rel=1e-6)
    assert lsi.centralized_cost(equal) == pytest.approx(lsi.centralized_cost(whole), rel=1e-6)
    run = lsi.simulate(equal, droop, steps=5, seed=0, u_limits=1)
    np.testing.assert_allclose(run.zeta[:, -len(i) :], run["angle"] @ flows.T, atol=1e-14)


def test_the_line_proves_a_large_graph_stable(chain_design):
    count = 20_000
    rng = np.random.default_rng(0)
    edges = [(j, max(j - rng.integers(1, 4), 0), 0.5) for j in range(1, count)]
    machine = lsi.Machine(chain_design.plant, graph=edges)
    report = lsi.verify(machine, chain_design)
    assert report.stable
    assert report.proved
    x0 = np.zeros((count, 2))
    x0[500] = 1
    x = lsi.simulate(machine, chain_design, steps=10, x0=x0, keep="x").x
    short = lsi.Machine(chain_design.plant, graph=machine.graph[470:530, 470:530])
    wanted = lsi.simulate(short, chain_design, steps=10, x0=x0[470:530], check_stability=False).x
    np.testing.assert_allclose(x[:, 470:530], wanted, atol=1e-9)
    with pytest.raises(lsi.TooLargeError, match="5,000 sites"):
        _ = report.h2_norm
    with pytest.raises(lsi.TooLargeError, match="scale the weights"):
        lsi.verify(lsi.Machine(chain_design.plant, graph=3 * machine.graph), chain_design)


@pytest.mark.parametrize("largest", [3.999, 4.001])
def test_the_cover_of_a_large_graph_is_decided_sharply(largest):
    machine = lsi.Machine(lsi.plants.HeatRod(loss=0.1), graph=scaled_graph(2, 520, largest))
    assert ("scale" in str(lsi.verify(machine, lsi.Controller(D=-0.1)))) == (largest > 4)


@pytest.mark.parametrize(
    ("plant", "graph", "message"),
    [
        (
            lsi.LTSIPlant({0: 0.5, 1: 0.2}, 1, 1, 1, 1),
            [(0, 1)],
            "A of the plant is not even.*from_matrices",
        ),
        (lsi.LTSIPlant(0.5, 1, 1, {0: 1, 1: 2}, 1), [(0, 1)], "nor one difference"),
        (lsi.plants.Wave2D(), [(0, 1)], "for the line, not a grid"),
        (lsi.plants.Swing(), np.eye(3, k=1), "directed graph"),
        ([lsi.plants.HeatRod()] * 3, [(0, 1)], "holds 3 plants"),
    ],
)
def test_a_plant_that_does_not_fit_a_graph_is_refused(plant, graph, message):
    with pytest.raises(ValueError, match=message):
        lsi.Machine(plant, graph=graph)
