"""`tune` and all that follows it, on machines that have no lattice."""

import numpy as np
import pytest
import scipy

import lsi
from tests.networks import (
    closed,
    hops_on,
    model_of,
    network,
    network_cases,
    random_graph,
    random_model,
    variances,
)

LAPLACIAN = lsi.shift(1) - 2 + lsi.shift(-1)
MODEL = random_model(4, radius=1.05)
MACHINE = lsi.Machine.from_matrices(**MODEL)


def cost_in_numpy(machine, controller):
    system = closed(model_of(machine), controller.to_control())
    return np.sqrt(variances(*system).sum() / machine.shape[0])


def hops_in_numpy(machine, controller):
    K = controller.to_control()
    states = np.arange(machine.shape[0]).repeat(controller.order)
    read = machine.owners["x" if controller.state_feedback else "y"]
    hops = hops_on(machine.graph)[np.append(machine.owners["u"], states)][
        :, np.append(read, states)
    ]
    return hops[np.block([[K.D, K.C], [K.B, K.A]]) != 0].max()


@pytest.mark.parametrize("case", network_cases("tune"), ids=lambda case: case["network"])
def test_the_reference_networks(case):
    machine = network(case["network"])
    tuned = lsi.tune(machine, **case["request"])
    assert tuned.cost <= 1.003 * case["at_most"]
    assert tuned.centralized_cost == pytest.approx(case["centralized"], rel=1e-7)
    assert tuned.cost == pytest.approx(cost_in_numpy(machine, tuned.controller), rel=1e-6)
    hops = case["request"]["communication_extent"]
    assert hops_in_numpy(machine, tuned.controller) == tuned.controller.communication_extent == hops


def test_more_hops_and_states_lead_to_the_centralized_cost():
    table = lsi.sweep(MACHINE, communication_extents=[1, 4], order=2)
    assert table["cost"][1] < table["cost"][0]
    assert table[1].gap < 1e-3
    full = lsi.tune(MACHINE, communication_extent=4, order=0, state_feedback=True)
    X = scipy.linalg.solve_discrete_are(MODEL["A"], MODEL["B2"], np.eye(7), np.eye(5))
    assert full.cost == pytest.approx(np.sqrt(X.trace() / 5), rel=1e-5)


def test_goals_name_entries_of_the_whole():
    names = {"zeta": [f"row {i}" for i in range(12)]}
    machine = lsi.Machine.from_matrices(**MODEL, names=names)
    plain = lsi.tune(machine, communication_extent=1, order=0)
    before = variances(*closed(MODEL, plain.controller.to_control()))[3]
    bounds = [lsi.H2(outputs="row 3") <= 0.99 * np.sqrt(before / 5), lsi.DiskMargin() >= 0.3]
    tuned = lsi.tune(machine, start=plain, constraints=bounds)
    after = variances(*closed(MODEL, tuned.controller.to_control()))[3]
    assert after == pytest.approx(0.99**2 * before, rel=5e-3)
    assert tuned.verify().disk_margin >= 0.3


def test_one_controller_serves_several_machines():
    lag = {"A": scipy.linalg.block_diag(MODEL["A"], 0.5), "B1": np.eye(8, 12)}
    lag |= {"B2": np.vstack([MODEL["B2"], np.ones(5)]), "C1": np.eye(12, 8)}
    lag |= {"C2": np.column_stack([MODEL["C2"], 0.1 * np.ones(5)])}
    larger = lsi.Machine.from_matrices(
        **MODEL | lag | {"owners": {k: MODEL["owners"][k] for k in "uy"}}
    )
    machines = [MACHINE, MACHINE.replace(dead_inputs=np.arange(5) == 1), larger]
    tuned = lsi.tune(machines, communication_extent=1, order=1)
    assert tuned.costs == pytest.approx(
        [cost_in_numpy(each, tuned.controller) for each in machines]
    )


def test_a_structure_on_a_graph_has_its_true_extent():
    machine = network("plate")
    L = scipy.sparse.csgraph.laplacian(machine.graph).toarray()

    def by_matrices(own, shared):
        return lsi.MachineController.from_matrices(machine, D=-own * np.eye(22) - shared * L)

    def by_the_line(own, shared):
        return lsi.Controller(D=-own + shared * LAPLACIAN)

    start = {"own": 0.3, "shared": 0.0}
    results = [lsi.tune(machine, structure=f, start=start) for f in (by_matrices, by_the_line)]
    results.append(lsi.tune(machine, communication_extent=1, order=0, own_gains=0))
    best = scipy.optimize.minimize(
        lambda x: cost_in_numpy(machine, by_matrices(*x)), [0.5, 0.01], method="Nelder-Mead"
    )
    for tuned in results:
        assert tuned.cost == pytest.approx(best.fun, rel=1e-5)
        assert tuned.controller.communication_extent == 1
        assert tuned.request["communication_extent"] == 1


def test_own_gains_count_hops_from_a_dead_site():
    weights = random_graph(np.random.default_rng(0), 9)
    machine = lsi.Machine(lsi.plants.HeatRod(diffusion=0.1), graph=weights, dead_inputs=[3])
    D = lsi.tune(machine, communication_extent=1, order=0, own_gains=1).controller.to_control().D
    is_shared = hops_on(weights)[3] > 1
    ratios = (D / np.where(weights > 0, weights, np.nan))[is_shared]
    assert is_shared.sum() > 1
    assert np.nanmax(ratios) == pytest.approx(np.nanmin(ratios))
    assert not D[3].any()


@pytest.mark.parametrize("asked", [{"links": lsi.Links(1, 1, 0.2)}, {"link_delay": 2}])
def test_tuning_for_links(asked):
    machine = lsi.Machine.from_matrices(**random_model(4))
    tuned = lsi.tune(machine, communication_extent=1, order=1, **asked)
    links = asked.get("links", lsi.Links(2))
    run = lsi.simulate(machine, tuned, steps=6000, seed=0, links=links, keep="zeta")
    assert np.sum(run.zeta**2) / 6000 / 5 == pytest.approx(tuned.cost**2, rel=0.06)
    assert lsi.verify(machine, tuned, links=links).h2_norm == pytest.approx(tuned.cost)


def test_integral_action_holds_the_chosen_measurements():
    machine = network("chain")
    tuned = lsi.tune(machine.with_integral_action(weight=0.2), communication_extent=1, order=0)
    limited = lsi.with_limits(machine, tuned, u_limits=5)
    run = lsi.simulate(machine, limited, steps=400, reference=np.linspace(0, 1, 20))
    assert run.y[-1, ::2] == pytest.approx(np.linspace(0, 1, 20)[::2], abs=1e-6)
    whole = lsi.simulate(tuned.plant, limited, steps=400, reference=np.linspace(0, 1, 20))
    np.testing.assert_allclose(whole.u, run.u, atol=1e-9)
    assert limited.u_limits.shape == (2, 10)
    with pytest.raises(ValueError, match="10 inputs cannot hold 11"):
        machine.with_integral_action(range(11))


@pytest.mark.parametrize("links", [None, lsi.Links(1, 1, 0.1)])
def test_integrals_average_along_the_graph(links, tmp_path):
    weights = random_graph(np.random.default_rng(1), 5)
    machine = lsi.Machine(lsi.plants.Swing(), graph=weights)
    averaging = machine.with_integral_action(weight=0.3, leak=-2 * LAPLACIAN)
    tuned = lsi.tune(averaging, communication_extent=1, order=0, links=links)
    assert tuned.verify().marginal
    assert tuned.verify().h2_norm == pytest.approx(tuned.cost)
    w = np.zeros((3000, 5, 2))
    w[:, 2, 1] = 1
    run = lsi.simulate(machine, tuned, w=w, seed=0 if links else None, links=links)
    assert np.abs(run.y[-1]).max() < 1e-4 * np.abs(run.y).max()
    lsi.save(tuned, tmp_path / "law.lsi")
    assert lsi.load(tmp_path / "law.lsi").cost == tuned.cost


def test_a_mode_that_no_input_reaches_is_named():
    channels = lsi.standard_channels(np.diag([0.5, 1.2]), [1, 0], np.eye(2))
    machine = lsi.Machine.from_matrices(**channels, owners={"x": [0, 1], "u": [0], "y": [0, 1]})
    with pytest.raises(lsi.InfeasibleError, match=r"z = 1.2 is uncontrollable, mostly at site 1"):
        lsi.tune(machine, communication_extent=1)


def test_a_start_keeps_to_the_hops():
    tuned = lsi.tune(MACHINE, communication_extent=2, order=0)
    with pytest.raises(ValueError, match="start reads over 2 hops"):
        lsi.tune(MACHINE, start=tuned, communication_extent=1)
    with pytest.raises(TypeError, match="a graph has no offsets"):
        lsi.tune(MACHINE, communication_extent=[0, 1])
    more = lsi.tune(MACHINE, start=tuned, order=1)
    assert more.cost < tuned.cost
    assert hops_in_numpy(MACHINE, more.controller) == 2
    smaller = more.controller.reduce(order=0, polish=True)
    assert cost_in_numpy(MACHINE, smaller) == pytest.approx(tuned.cost, rel=1e-4)
