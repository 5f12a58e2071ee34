"""Machines under given controllers, and their centralized costs."""

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lsi
from lsi import shift
from tests.oracles import machines
from tests.reference import controller_of, field_plant, machine_cases, machine_of
from tests.strategies import generators, random_plant

ROD, LAW = lsi.plants.HeatRod(names={"u": "heater", "y": "heat"}), lsi.Controller(D=-0.5)
LAPLACIAN = shift(1) - 2 + shift(-1)
boundaries = st.sampled_from(["open", "fixed", "free", "periodic"])


@pytest.mark.parametrize("case", machine_cases("machine"), ids=lambda case: case["plants"][0])
def test_the_reference_machines(case):
    report = lsi.verify(machine := machine_of(case), controller_of(case))
    assert report.spectral_radius == pytest.approx(case["radius"], abs=1e-5)
    assert report.stable == (case["cost"] != "unstable")
    assert report.h2_norm == pytest.approx(case["cost"] if report.stable else np.inf, rel=1e-7)
    assert lsi.centralized_cost(machine) == pytest.approx(case["centralized"], rel=1e-7)


def random_loop(rng, shape, boundary):
    offsets = [tuple(k) for k in rng.integers(-2, 3, (3, len(shape))).tolist()]

    def block(rows, columns, size=0.3):
        return {k: size * rng.standard_normal((rows, columns)) for k in offsets}

    mask = rng.random(shape) < 0.8
    mask.flat[0] = True
    sizes = [(2, 2, 0.1), (2, 3), (2, 2), (3, 2), (2, 2), (3, 2), (2, 3), (3, 3)]
    plants = [lsi.LTSIPlant(*(block(*own) for own in sizes)) for _ in range(2)]
    machine = lsi.Machine(
        [plants[i] for i in rng.integers(2, size=mask.sum())],
        mask=mask,
        boundary=boundary,
        dead_inputs=(rng.random((*shape, 2)) < 0.3) & mask[..., None],
        dead_measurements=(rng.random((*shape, 2)) < 0.3) & mask[..., None],
    )
    laws = [lsi.Controller(*(block(2, 2, 0.1) for _ in "ABCD")) for _ in range(mask.sum())]
    return machine, lsi.MachineController(machine, laws)


@given(generators, st.sampled_from([(1,), (7,), (3, 4)]), boundaries)
def test_any_machine_with_any_laws(rng, shape, boundary):
    machine, K = random_loop(rng, shape, boundary)
    loop, report, mask = machines.closed_loop(machine, K), lsi.verify(machine, K), machine.mask
    assert report.spectral_radius == pytest.approx(np.abs(loop.poles()).max(), abs=1e-5)
    assert report.site_costs[mask] == pytest.approx(machines.variances(machine, K))
    assert report.h2_norm == pytest.approx(machines.cost(machine, K))
    assert machine.to_control().lft(K.to_control())(2j) == pytest.approx(loop(2j))

    run = lsi.simulate(machine, K, steps=6, seed=rng)
    wanted = control.forced_response(loop, U=run.w[:, mask].reshape(6, -1).T).outputs
    assert pytest.approx(wanted) == run.zeta[:, mask].reshape(6, -1).T
    assert not any(getattr(run, name)[:, ~mask].any() for name in ("x", "u", "y", "zeta", "w"))
    assert not run.u[:, machine.dead_inputs].any()
    assert not run.y[:, machine.dead_measurements].any()
    runner = K.runner()
    assert ~machine.dead_inputs * [runner.step(y) for y in run.y] == pytest.approx(run.u)


def test_a_lattices_controller_runs_on_a_mask():
    machine, K = lsi.Machine(ROD, mask=[1, 1, 0, 1]), lsi.Controller(D={1: 2.0})
    assert K.runner(machine).step([1, 2, 3, 4]).tolist() == [0, 2, 0, 0]
    assert K.runner(machine).step([1, 2, 4]).tolist() == [0, 2, 0]
    assert K.to_control(machine).D.tolist() == [[0, 0, 0], [2, 0, 0], [0, 0, 0]]


def test_the_ways_to_name_a_dead_entry():
    plant = lsi.LTSIPlant(
        **lsi.standard_channels(0.5 * np.eye(2), np.eye(2), np.eye(2), names={"u": ["a", "b"]})
    )
    wanted = np.zeros((5, 2), dtype=bool)
    wanted[3, 1] = True
    for dead in ({3: "b"}, {3: [1]}, [(3, "b")], [(3, 1)], [((3,), "b")], wanted):
        assert (lsi.Machine(plant, 5, dead_inputs=dead).dead_inputs == wanted).all()
    for dead in (3, [3], [[3]], {3}, np.array([[3.0]]), wanted.any(axis=1)):
        assert lsi.Machine(plant, 5, dead_inputs=dead).dead_inputs.sum(axis=1).tolist() == [
            0,
            0,
            0,
            2,
            0,
        ]
    for dead in ({(1, 2): "b"}, [((1, 2), "b")], [(1, 2, 1)]):
        grid = lsi.Machine(plant, (2, 3), dead_inputs=dead)
        assert np.argwhere(grid.dead_inputs).tolist() == [[1, 2, 1]]
    assert (grid.replace(boundary="free").dead_inputs == grid.dead_inputs).all()


def test_sites_may_differ_in_their_states():
    late = ROD.delayed(inputs=2)
    machine = lsi.Machine([ROD, late, ROD, ROD], dead_inputs=[2])
    padded = machine.to_control().lft(LAW.to_control(machine))
    assert lsi.verify(machine, LAW).h2_norm == pytest.approx(control.norm(padded, 2) / 2)
    assert lsi.centralized_cost(machine) < lsi.verify(machine, LAW).h2_norm


def test_the_margin_leaves_out_a_dead_input():
    machine = lsi.Machine(ROD, 5, dead_inputs=[1])
    A, _, B2, _, C2, *_ = machines.blocks(machine).values()
    live = [0, 2, 3, 4]
    gain = control.ss(A, B2[:, live], -0.5 * C2[live], 0, True)
    sensitivity = control.feedback(control.ss([], [], [], np.eye(4), True), gain, sign=1)
    wanted = 1 / control.linfnorm(sensitivity - np.eye(4) / 2)[0]
    assert lsi.verify(machine, LAW).disk_margin == pytest.approx(wanted)


@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_a_long_line_with_faults_agrees_with_its_whole_matrix(boundary):
    mask = np.arange(310) != 250
    machine = lsi.Machine(
        ROD, mask=mask, boundary=boundary, dead_inputs=[90], dead_measurements=[7]
    )
    K = lsi.Controller(0.2, 1 + 0.1 * LAPLACIAN, -0.1, -0.4 - 0.1 * LAPLACIAN)
    report, loop = lsi.verify(machine, K), machines.closed_loop(machine, K)
    assert report.spectral_radius == pytest.approx(np.abs(loop.poles()).max(), abs=1e-5)
    assert report.site_costs[mask] == pytest.approx(machines.variances(machine, K))
    assert report.h2_norm**2 == pytest.approx(report.site_costs[mask].mean())
    assert lsi.centralized_cost(machine) == pytest.approx(machines.lqg_cost(machine), rel=1e-8)


def test_a_fault_far_along_a_very_long_line_is_found():
    plant, K = (
        lsi.LTSIPlant(**lsi.standard_channels(1.3 + 0.1 * LAPLACIAN, 1, 1)),
        lsi.Controller(D=-1),
    )
    machine = lsi.Machine(plant, 50_000)
    assert lsi.verify(machine, K).stable
    broken, short = machine.replace(dead_inputs=[31_000]), lsi.Machine(plant, 41, dead_inputs=[20])
    wanted = np.abs(machines.closed_loop(short, K).poles()).max()
    assert lsi.verify(broken, K).spectral_radius == pytest.approx(wanted)
    assert wanted > 1


@given(generators, boundaries)
def test_the_centralized_cost_is_that_of_lqg(rng, boundary):
    A, B2, C2 = (random_plant(rng, states=2, coupled=True).blocks[k] for k in ("A", "B2", "C2"))
    plant = lsi.LTSIPlant(**lsi.standard_channels(A, B2, C2))
    machine = lsi.Machine(plant, 5, boundary=boundary, dead_inputs={1: 0}, dead_measurements={3: 0})
    assert lsi.centralized_cost(machine) == pytest.approx(machines.lqg_cost(machine))


@pytest.mark.parametrize("boundary", ["open", "fixed", "free", "periodic"])
def test_the_centralized_cost_by_modes(boundary):
    machine = lsi.Machine(lsi.plants.Wave(), 9, boundary=boundary)
    assert lsi.centralized_cost(machine) == pytest.approx(machines.lqg_cost(machine))


def test_a_machine_is_not_judged_by_its_lattice():
    plant = lsi.LTSIPlant(**lsi.standard_channels(1, 1, LAPLACIAN))
    with pytest.raises(lsi.InfeasibleError, match="diverges"):
        lsi.centralized_cost(plant)
    walls = lsi.Machine(plant, 8, boundary="fixed")
    assert lsi.centralized_cost(walls) == pytest.approx(machines.lqg_cost(walls))
    with pytest.raises(lsi.InfeasibleError, match="diverges"):
        lsi.centralized_cost(walls.replace(boundary="free"))


def test_a_drift_that_no_signal_shows_leaves_a_cost():
    swing = field_plant("swing")
    machine = lsi.Machine(swing, 6, boundary="free")
    same = lsi.Machine([swing, swing.replace()] * 3, boundary="free")
    assert lsi.centralized_cost(same) == pytest.approx(lsi.centralized_cost(machine))
    tuned = lsi.tune(same.replace(dead_inputs=[2]), communication_extent=0, order=0)
    assert tuned.verify().marginal
    assert lsi.centralized_cost(machine) < tuned.centralized_cost < tuned.cost


@pytest.mark.parametrize("length", [9, 5000])
@pytest.mark.parametrize(
    "work", [lsi.centralized_cost, lambda M: lsi.tune(M, communication_extent=0, own_gains=0)]
)
def test_a_fault_that_cannot_be_survived_names_its_sites(work, length):
    apart = lsi.LTSIPlant(**lsi.standard_channels(1.2, 1, 1))
    with pytest.raises(
        lsi.InfeasibleError, match=rf"not stabilizable.*1\.2.*sites 2 and {length - 2};"
    ):
        work(lsi.Machine(apart, length, dead_inputs=[2, length - 2]))
    with pytest.raises(
        lsi.InfeasibleError, match=r"not detectable.* site 4; repair or add a sensor"
    ):
        work(lsi.Machine(apart, length, dead_measurements=[4]))


def test_a_mode_with_a_node_at_the_only_actuator():
    plant = lsi.LTSIPlant(**lsi.standard_channels(1.5 + 0.1 * LAPLACIAN, 1, 1))
    with pytest.raises(lsi.InfeasibleError, match="sites 0 and 2"):
        lsi.centralized_cost(lsi.Machine(plant, 3, dead_inputs=[0, 2]))
    machine = lsi.Machine(plant, 3, dead_inputs=[1, 2])
    assert lsi.centralized_cost(machine) == pytest.approx(machines.lqg_cost(machine))


OTHERS = lsi.MachineController(lsi.Machine(ROD, mask=[1, 1, 0, 1]), LAW)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lsi.Machine(ROD, mask=[0, 0]), "mask is empty"),
        (lambda: lsi.Machine([ROD] * 2, mask=[0, 0]), "mask is empty"),
        (lambda: lsi.Machine(ROD, mask=[0, 2]), "only True and False"),
        (lambda: lsi.Machine(ROD, mask=np.ones((2, 2))), "mask has 2 axes"),
        (lambda: lsi.Machine(ROD, 3, mask=[1, 1]), "but sites is 3"),
        (lambda: lsi.Machine([ROD] * 4, mask=[1, 0, 1]), "holds 4 plants, but mask has 2"),
        (
            lambda: lsi.Machine(ROD, mask=[1, 0, 1], dead_inputs=[1]),
            "is 1, which is outside the mask",
        ),
        (lambda: lsi.Machine(ROD, 3, dead_measurements=[-1]), "is -1, outside"),
        (lambda: lsi.Machine(ROD, 3, dead_inputs={0: "fan"}), "only 'heater'"),
        (lambda: lsi.Machine(ROD, 3, dead_inputs=[True, False]), "booleans of the shape"),
        (
            lambda: lsi.Machine(lsi.plants.Wave2D(), (5, 5), dead_inputs=(3, 4)),
            r"written as \(0, 0\)",
        ),
        (lambda: lsi.Machine(ROD, 10**13), "GB"),
        (lambda: lsi.verify(lsi.Machine(ROD, 3), LAW, sites=3), "has its own sites"),
        (lambda: lsi.verify(lsi.Machine(ROD, 4), OTHERS), "for another machine"),
        (lambda: lsi.verify(lsi.Machine(ROD, mask=[1, 0, 1, 1]), OTHERS), "another mask"),
        (lambda: lsi.simulate(ROD, OTHERS, steps=2, boundary="free"), "for another machine"),
        (lambda: OTHERS.at(2), "outside the mask"),
        (lambda: lsi.MachineController(lsi.Machine(ROD, 3), [LAW] * 2), "has 2 entries"),
        (lambda: lsi.verify(ROD, LAW).site_costs, "verify a machine"),
        (
            lambda: lsi.centralized_cost(
                lsi.Machine(lsi.plants.Wave2D(), (50, 50), dead_inputs=[(1, 1)])
            ),
            "5000 states at once, above the limit of 3000",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_ring_with_a_hidden_drift():
    """Only differences are moved, seen and weighed. A faint leak removes the drift."""
    gap = shift(1) - 1
    plant = lsi.LTSIPlant(
        1 + 0.2 * LAPLACIAN, [[gap, 0]], gap, [[gap], [0]], gap, D12=[0, 1], D21=[[0, 1]]
    )
    marginal, leaky = (
        lsi.Machine(own, 6, boundary="periodic") for own in (plant, plant.replace(A=plant.A - 1e-7))
    )
    assert lsi.centralized_cost(marginal) == pytest.approx(machines.lqg_cost(leaky), 1e-5)
