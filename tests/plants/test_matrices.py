"""Machines from the user's own matrices: how they are read, sampled and refused."""

import control
import networkx
import numpy as np
import pytest
import scipy

import lsi
from tests.networks import SIDES, model_of, random_model

MODEL = random_model(0)
THREE = {
    **lsi.standard_channels([[0.9, 0.1, 0], [0.1, 0.9, 0], [0, 0.2, 0.8]], np.eye(3), np.eye(3)),
    "owners": dict.fromkeys("xuy", (0, 1, 2)),
}


def three(**changes):
    return lsi.Machine.from_matrices(**THREE | changes)


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, scipy.sparse.coo_matrix])
def test_each_signal_keeps_its_order(form):
    machine = lsi.Machine.from_matrices(**MODEL | {key: form(MODEL[key]) for key in SIDES})
    for key, block in model_of(machine).items():
        np.testing.assert_array_equal(block, MODEL[key])
    again = lsi.Machine.from_control(
        machine.to_control(), owners=MODEL["owners"], graph=MODEL["graph"]
    )
    np.testing.assert_array_equal(again.to_control().B, machine.to_control().B)


def test_the_machine_keeps_copies():
    A = scipy.sparse.csr_array(MODEL["A"])
    machine = lsi.Machine.from_matrices(**MODEL | {"A": A})
    A.data[:] = 0
    machine.graph.data[:] = 0
    np.testing.assert_array_equal(machine.to_control().A, MODEL["A"])
    np.testing.assert_array_equal(machine.graph.toarray(), MODEL["graph"])


@pytest.mark.parametrize(
    "graph",
    [
        None,
        [(0, 1), (1, 2)],
        [[0, 1], [2, 1]],
        {(0, 1), (1, 0), (1, 2)},
        np.array([[0, 1], [1, 2], [2, 1]]),
        [(0, 1, 1.0), (1, 2, 1.0)],
        [[5, 1, 0], [1, 0, 1], [0, 1, 0]],
        scipy.sparse.csc_array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]),
        networkx.path_graph(3),
        networkx.Graph([(2, 1), (1, 0)]),
    ],
)
def test_forms_of_a_graph(graph):
    assert three(graph=graph).graph.toarray().tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


def test_nodes_may_have_labels_and_positions():
    graph = networkx.Graph([("dam", "lock", {"weight": 2}), ("lock", "weir")])
    owners = dict.fromkeys("uy", ("weir", "lock", "dam"))
    machine = three(graph=graph, owners=owners, positions=networkx.circular_layout(graph))
    assert machine.owners["u"].tolist() == [2, 1, 0]
    assert machine.graph[0, 1] == 2
    with pytest.warns(UserWarning, match="run from 1 to 3"):
        three(graph=networkx.path_graph([1, 2, 3]))


def test_a_directed_link_leads_from_its_row_to_its_column():
    graph = networkx.DiGraph([(0, 1), (1, 2)])
    for form in (graph, networkx.to_numpy_array(graph)):
        machine = three(graph=form)
        assert [machine.neighbours(site, 2) for site in range(3)] == [[], [0], [1, 0]]
    D = lsi.tune(machine, communication_extent=1, order=0).controller.to_control().D
    assert (D != 0).tolist() == [[True, False, False], [True, True, False], [False, True, True]]


@pytest.mark.parametrize("graph", [[(0, 1)], []])
def test_the_last_sites_need_no_edge(graph):
    assert three(graph=graph).shape == (3,)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"owners": {"u": [0, 1], "y": [0, 1, 2]}},
            r"owners\['u'\] has the length 2, but .* 3 inputs",
        ),
        ({"owners": {"u": [0, 1, 3], "y": [0, 1, 2]}}, r"owners\['u'\] names site 3, beyond"),
        ({"owners": {"u": [1, 2, 3], "y": [1, 2, 3]}}, "count from 0"),
        ({"owners": {"u": [0, 1, -1], "y": [0, 1, 2]}}, "count from 0"),
        ({"owners": {"u": [0, 1, 2]}}, "each entry of u and y"),
        ({"owners": THREE["owners"] | {"z": [0]}}, "the key 'z'"),
        ({"owners": dict.fromkeys("uy", (0, 1, 2)), "graph": None}, "graph is missing"),
        ({"A": np.ones((3, 2))}, "A has the shape .* must be square"),
        ({"B2": np.ones((2, 3))}, "B2 has 2 rows, but A has 3 states"),
        ({"D22": np.ones((3, 2))}, "D22 has 2 columns, but B2 has 3 inputs"),
        ({"C2": scipy.sparse.csr_array([[np.nan, 0, 0]])}, "C2 has a NaN"),
        ({"C1": None}, "C1 is missing"),
        ({"A": lsi.shift(1) * np.eye(3)}, "no taps"),
        ({"graph": np.ones((3, 4))}, "must be square"),
        ({"graph": np.array([[0, 1], [1, 2]])}, "2 by 2"),
        ({"graph": [[1, -1, 0], [-1, 2, -1], [0, -1, 1]]}, "not their Laplacian"),
        ({"graph": [(0, 1, 2.0), (1, 0, 2.0)]}, "twice"),
        ({"graph": "ring"}, "graph must be a list of edges"),
        ({"positions": np.zeros((2, 2))}, "positions has the shape"),
        ({"dead_inputs": [3]}, "outside the graph"),
        ({"names": {"u": ["a"]}}, "has 1 names"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        three(**{"graph": [(0, 1), (1, 2)]} | changes)


def test_dead_entries_by_site_or_by_flag():
    owners = MODEL["owners"]["u"]
    site = np.bincount(owners).argmax()
    machine = lsi.Machine.from_matrices(**MODEL, dead_inputs=[(site, 1)])
    assert np.flatnonzero(machine.dead_inputs).tolist() == [np.flatnonzero(owners == site)[1]]
    flags = machine.replace(dead_inputs=owners == site)
    np.testing.assert_array_equal(
        flags.dead_inputs, machine.replace(dead_inputs=[site]).dead_inputs
    )
    np.testing.assert_array_equal(model_of(flags)["B2"], MODEL["B2"] * (owners != site))
    with pytest.raises(ValueError, match="owns no entry of u"):
        machine.replace(dead_inputs=[np.bincount(owners, minlength=5).argmin()])


@pytest.mark.parametrize("method", ["zoh", "euler"])
def test_sampling_is_that_of_python_control(method):
    model = MODEL | {"A": MODEL["A"] - np.eye(len(MODEL["A"]))}
    whole = lsi.Machine.from_matrices(**model).to_control()
    continuous = control.ss(whole.A, whole.B, whole.C, whole.D)
    wanted = control.sample_system(continuous, 0.1, method)
    arguments = {"owners": model["owners"], "dt": 0.1, "method": method}
    machine = lsi.Machine.from_control(continuous, **arguments)
    found = machine.to_control()
    w = model["B1"].shape[1]
    units = np.where(np.arange(whole.ninputs) < w, np.sqrt(0.1), 1)
    np.testing.assert_allclose(found.A, wanted.A, atol=1e-14)
    np.testing.assert_allclose(found.B * units, wanted.B, atol=1e-14)
    np.testing.assert_allclose(found.D * units, wanted.D, atol=1e-14)
    assert machine.dt == 0.1
    assert not machine.graph.toarray()[model["graph"] == 0].any()
    with pytest.raises(ValueError, match="continuous; give the sampling time"):
        lsi.Machine.from_control(continuous, owners=model["owners"])


@pytest.mark.parametrize("method", ["on_site", "euler"])
def test_a_line_is_sampled_as_its_lattice(method):
    A = [[0, 1], [lsi.shift(1) - 3 + lsi.shift(-1), -2]]
    channels = lsi.standard_channels(A, [0, 1], [1, 0])
    rates = lsi.Machine(lsi.LTSIPlant(**channels), 4).to_control()
    owners = {"x": np.arange(4).repeat(2), "u": range(4), "y": range(4)}
    machine = lsi.Machine.from_control(
        control.ss(rates.A, rates.B, rates.C, rates.D), owners=owners, dt=0.1, method=method
    )
    line = lsi.Machine(lsi.LTSIPlant.from_continuous(**channels, dt=0.1, method=method), 4)
    for name in "ABCD":
        found, wanted = (getattr(each.to_control(), name) for each in (machine, line))
        np.testing.assert_allclose(found, wanted, atol=1e-10)


def test_euler_warns_of_a_mode_that_it_makes_grow():
    channels = lsi.standard_channels([[0, 1], [-1, 0]], [0, 1], [1, 0])
    with pytest.warns(UserWarning, match="makes a stable or undamped mode unstable"):
        lsi.Machine.from_continuous(
            **channels, owners={"u": [0], "y": [0]}, graph=[], dt=0.1, method="euler"
        )


def test_sparse_blocks_stay_sparse_and_large_requests_are_refused():
    count = 100_000
    one = scipy.sparse.eye_array(count)
    A = scipy.sparse.diags_array([1.0, -3, 1], offsets=[-1, 0, 1], shape=one.shape)
    model = {"A": A, "B1": one, "B2": one, "C1": one, "C2": one, "dt": 0.1}
    model["owners"] = dict.fromkeys("xuy", np.arange(count))
    machine = lsi.Machine.from_continuous(**model, method="euler")
    law = lsi.Controller(D=-1)
    run = lsi.simulate(machine, law, steps=2, x0=np.ones(count), check_stability=False)
    assert run.x[1, 5] == pytest.approx(0.8)
    for request in (
        lambda: lsi.Machine.from_continuous(**model),
        lambda: lsi.tune(machine, communication_extent=1),
        lambda: lsi.verify(machine, law),
        lambda: lsi.centralized_cost(machine),
    ):
        with pytest.raises(lsi.TooLargeError, match="limit of"):
            request()
