"""`tune` on machines."""

import control
import numpy as np
import pytest
import scipy.optimize

import lsi
from lsi import shift
from tests.oracles import machines
from tests.reference import machine_cases, machine_of

ROD, WAVE = lsi.plants.HeatRod(names={"x": "heat", "u": "heater", "y": "heat"}), lsi.plants.Wave()
STATIC = {"communication_extent": 1, "order": 0}


@pytest.mark.parametrize("case", machine_cases("machine"), ids=lambda case: case["plants"][0])
def test_the_reference_machines(case):
    machine, wanted = machine_of(case), case["tuned"][0]
    tuned = lsi.tune(machine, **case["request"], own_gains=wanted["own_gains"])
    assert tuned.cost <= 1.003 * wanted["at_most"]
    assert tuned.cost == pytest.approx(machines.cost(machine, tuned.controller))
    assert tuned.centralized_cost == pytest.approx(case["centralized"])


@pytest.mark.parametrize("boundary", ["open", "fixed", "periodic"])
def test_the_optimum_is_that_of_a_plain_search(boundary):
    machine = lsi.Machine(ROD, 4, boundary=boundary, dead_inputs=[1])

    def cost(gains):
        laws = [
            lsi.Controller(D=dict(zip((-1, 0, 1), own, strict=True))) for own in gains.reshape(4, 3)
        ]
        return machines.cost(machine, lsi.MachineController(machine, laws))

    best = scipy.optimize.minimize(cost, np.tile([0, -0.4, 0], 4), options={"gtol": 1e-3})
    assert lsi.tune(machine, **STATIC).cost == pytest.approx(best.fun, rel=1e-5)


@pytest.mark.parametrize(
    ("own_gains", "own"),
    [(0, [5, 6, 7]), (1, [0, 5, 6, 7, 9, 11, 13]), ("all", [*range(10), 11, 12, 13])],
)
def test_which_sites_have_their_own_taps(own_gains, own):
    machine = lsi.Machine(ROD, mask=np.arange(14) != 10, boundary="free", dead_measurements=[6])
    K = lsi.tune(machine, **STATIC, own_gains=own_gains).controller
    laws = {j: K.at(j) for j in np.flatnonzero(machine.mask)}
    assert [
        j for j, law in laws.items() if sum(law is other for other in laws.values()) == 1
    ] == own
    assert len(set(map(id, laws.values()))) == len(own) + (own_gains != "all")
    assert K.names["u"] == ("heater",)


def test_hops_add_over_the_axes():
    machine = lsi.Machine(
        lsi.LTSIPlant(**lsi.standard_channels(0.9, 1, 1)),
        (7, 7),
        boundary="periodic",
        dead_inputs=[(3, 3)],
    )
    K = lsi.tune(machine, **STATIC, own_gains=1).controller
    assert K.at((2, 2)) is K.at((0, 0)) is not K.at((2, 3))


def test_one_controller_survives_each_of_several_faults():
    plant = lsi.LTSIPlant(**lsi.standard_channels(0.9 + 0.3 * (shift(1) + shift(-1)), 1, 1))
    faults = [lsi.Machine(plant, 6, dead_inputs=[j]) for j in range(6)]
    first, tuned = (lsi.tune(own, **STATIC) for own in (faults[0], faults))
    assert tuned.costs == pytest.approx([machines.cost(M, tuned.controller) for M in faults])
    assert tuned.cost < max(lsi.verify(M, first.controller).h2_norm for M in faults)
    assert "the worst of 6 machines" in repr(tuned)


def test_yesterdays_controller_as_a_start():
    machine = lsi.Machine(WAVE, 9)
    old = lsi.tune(machine, communication_extent=1, order=1)
    broken = machine.replace(dead_inputs=[4])
    new = lsi.tune(broken, start=old.controller)
    assert new.cost < lsi.verify(broken, old.controller).h2_norm
    assert new.cost == pytest.approx(
        lsi.tune(broken, communication_extent=1, order=1).cost, rel=1e-3
    )
    assert lsi.tune(broken, start=new, order=2).cost < (1 - 1e-4) * new.cost


def test_an_exact_design_that_the_ends_make_unstable_as_a_start(chain_design):
    machine = lsi.Machine(chain_design.plant, 8)
    assert not lsi.verify(machine, chain_design.controller).stable
    tuned = lsi.tune(machine, start=chain_design, own_gains=2)
    assert tuned.gap < 0.01
    assert tuned.cost == pytest.approx(machines.cost(machine, tuned.controller))


def test_a_long_line_is_tuned_as_well_as_a_short_one():
    short, long = (lsi.Machine(ROD, n, dead_inputs=[20]) for n in (41, 20_000))
    wanted, tuned = (lsi.tune(M, **STATIC, own_gains=2) for M in (short, long))
    assert tuned.cost == pytest.approx(lsi.tune(ROD, **STATIC).cost, rel=1e-4)
    costs = [own.verify().site_costs[:30] for own in (wanted, tuned)]
    assert costs[1] == pytest.approx(costs[0], rel=2e-3)
    assert 0 < tuned.gap < 0.004


def test_slow_links():
    machine = lsi.Machine(WAVE, 5)
    tuned = lsi.tune(machine, communication_extent=1, order=1, link_delay=2)
    assert tuned.controller.link_delays == {-1: 2, 1: 2}
    assert tuned.cost == pytest.approx(machines.cost(machine, tuned.controller))
    assert tuned.cost < lsi.tune(machine, communication_extent=0, order=1).cost


def test_state_feedback_reaches_the_regulator():
    machine = lsi.Machine(WAVE, 4, dead_inputs=[2])
    tuned = lsi.tune(machine, communication_extent=3, order=0, state_feedback=True)
    A, B1, B2, C1, *_ = machines.blocks(machine).values()
    X = control.dare(A, B2, C1.T @ C1, np.eye(4))[0]
    assert [tuned.cost, tuned.centralized_cost] == pytest.approx(
        [np.sqrt(np.trace(B1.T @ X @ B1) / 4)] * 2
    )


def test_a_direct_term_from_u_to_y():
    machine = lsi.Machine(
        ROD.replace(C2=[1, 1], D21=[[1, 0], [0.5, 0]], D22=[0.4, 0]), 4, dead_inputs=[0]
    )
    tuned = lsi.tune(machine, **STATIC)
    assert tuned.cost == pytest.approx(machines.cost(machine, tuned.controller))


def test_integral_action_with_a_blind_site():
    machine = lsi.Machine(ROD.with_integral_action(weight=0.1), 6, dead_measurements=[2])
    K, real = lsi.tune(machine, **STATIC).controller, machine.replace(plant=ROD)
    w = np.zeros((500, 6, 2))
    w[..., 1] = 1
    assert lsi.simulate(real, K, w=w).y[-1] == pytest.approx(0, abs=1e-6)
    assert lsi.verify(real, K).stable
    whole = machine.replace(dead_measurements=[])
    with pytest.raises(lsi.InfeasibleError, match=r"sites 1, 2 and 3 .*heat integral"):
        lsi.tune([whole, whole.replace(dead_inputs=[2])], **STATIC)


@pytest.mark.parametrize(
    "goal", [lsi.Hinf(), lsi.L1(), lsi.SpectralRadius(), lsi.H2(outputs=0)], ids=str
)
def test_another_objective(goal):
    machine = lsi.Machine(WAVE.replace(C2=[0, 1]), 5, dead_inputs=[1])
    cheapest, tuned = (lsi.tune(machine, **STATIC, objective=own) for own in (None, goal))
    assert tuned.value == pytest.approx(goal.of(tuned.verify()))
    assert tuned.value < 0.98 * goal.of(cheapest.verify())


def test_a_margin_as_a_constraint():
    machine = lsi.Machine(WAVE, 6, dead_inputs=[1])
    free = lsi.tune(machine, communication_extent=1, order=1)
    bound = 1.2 * free.verify().disk_margin
    tuned = lsi.tune(
        machine, communication_extent=1, order=1, constraints=lsi.DiskMargin() >= bound
    )
    assert bound <= tuned.verify().disk_margin < 1.01 * bound
    assert free.cost < tuned.cost < 1.1 * free.cost


def test_a_time_limit_still_gives_a_verified_controller():
    machine = lsi.Machine(lsi.plants.PaperMachine(), 30, dead_inputs=[7])
    tuned = lsi.tune(machine, communication_extent=2, order=3, time_limit=1.5)
    assert tuned.timed_out
    assert tuned.cost == pytest.approx(machines.cost(machine, tuned.controller))


LINE = lsi.Machine(ROD, 5)


@pytest.mark.parametrize(
    ("plant", "arguments", "message"),
    [
        (ROD, {"own_gains": 1}, "own_gains needs a machine"),
        (ROD, {"start": lsi.MachineController(LINE, lsi.Controller(D=0))}, "needs a machine"),
        (LINE, {"own_gains": "some"}, "own_gains must be 'all'"),
        (LINE, {"own_gains": -1}, "must not be negative"),
        ([LINE, lsi.Machine(ROD, 6)], {}, "must have the same sites"),
        (
            lsi.Machine(ROD, 6),
            {"start": lsi.MachineController(LINE, lsi.Controller(D=0))},
            "another machine",
        ),
        (lsi.Machine(ROD, 10_000), {}, "limit of 3000; give own_gains=2"),
        (lsi.Machine(ROD, 2900), {}, "parameters, above the limit of 8,000"),
        (lsi.Machine(ROD, 900), {"objective": lsi.Hinf(), "own_gains": 1}, "limit of 800"),
    ],
)
def test_bad_input(plant, arguments, message):
    with pytest.raises(ValueError, match=message):
        lsi.tune(plant, **STATIC, **arguments)
