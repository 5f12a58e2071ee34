"""`tune` under links."""

import attrs
import numpy as np
import pytest

import lsi
from lsi import Links
from lsi.tuning.reading import request_of
from lsi.tuning.search.lattice import LatticeProblem
from lsi.tuning.search.problem import Clock
from tests.oracles.lossy import Line
from tests.reference import DATA, machine_cases, machine_plant

ROD, RADIO = lsi.plants.HeatRod(), Links(1, 2, 0.3)
ASKED = {"communication_extent": 1, "order": 1}


@pytest.mark.parametrize("case", machine_cases("tune_for_links"), ids=lambda case: case["plant"])
def test_the_reference_cases(case):
    plant, links = machine_plant(case["plant"]), Links(**case["links"])
    tuned = lsi.tune(plant, **case["request"], links=links)
    assert tuned.cost <= 1.002 * case["at_most"]
    assert (
        tuned.cost
        == lsi.verify(plant, tuned.controller, links=links).h2_norm
        == tuned.verify().h2_norm
    )
    run = lsi.simulate(plant, tuned.controller, 500, 900, seed=0, links=links, keep="zeta")
    assert np.sqrt((run.zeta[300:] ** 2).sum(axis=-1).mean()) == pytest.approx(tuned.cost, rel=0.04)


@pytest.mark.parametrize("links", [Links(loss=0.3), Links(3, 2, 0.2), Links(1, 3)], ids=str)
@pytest.mark.parametrize("on_machine", [False, True])
def test_the_model_is_the_verified_cost_and_has_its_gradient(links, on_machine):
    plants = [lsi.plants.HeatRod(d, loss=0.3).replace(D11=[[0.3, 0], [0.2, 0]]) for d in (0.1, 0.2)]
    if links.delay:
        plants = [plant.replace(D22=0.2) for plant in plants]
    if on_machine:
        plants = [lsi.Machine(plant, 3, boundary=("free", "open")) for plant in plants]
    rest = dict.fromkeys(["state_feedback", "start", "time_limit"]) | {"link_delay": 0}
    request = request_of(plants, None, ASKED | rest | {"links": links})
    if on_machine:
        problem = request.prepare(Clock.of(None), print)[0]
        structure = problem.structure
    else:
        problem = LatticeProblem.of(plants, Clock.of(None), links)
        structure = request.structure(1, 1, [np.eye(1)])
    cost, rng = problem.cost(structure, problem.grids(structure)), np.random.default_rng(0)
    x, step = 0.1 * rng.standard_normal(structure.size), 1e-5 * rng.standard_normal(structure.size)
    verified = [report.h2_norm for report in problem.reports(structure, x)[0]]
    assert problem.units.cost * np.sqrt(cost(x).squares) == pytest.approx(verified, rel=1e-4)
    eased = attrs.evolve(cost, discount=0.9, barrier=0.1)
    slopes = (eased(x + step).values - eased(x - step).values) / 2
    assert eased(x).gradients @ step == pytest.approx(slopes, rel=1e-4)


def test_a_machine():
    machine = lsi.Machine(ROD, 3, dead_inputs=[0])
    plain, tuned = (lsi.tune(machine, **ASKED, links=own) for own in (None, RADIO))
    assert tuned.cost == pytest.approx(Line(machine, tuned.controller, RADIO).cost())
    assert plain.cost < tuned.cost < 0.99 * plain.verify(links=RADIO).h2_norm


def test_several_plants_and_a_start():
    rods = [lsi.plants.HeatRod(d) for d in (0.1, 0.4)]
    plain = lsi.tune(rods, communication_extent=1, order=0)
    tuned = lsi.tune(rods, start=plain, links=RADIO)
    assert tuned.costs == pytest.approx(
        [lsi.verify(P, tuned.controller, links=RADIO).h2_norm for P in rods]
    )
    assert tuned.cost == pytest.approx(lsi.tune(rods, **plain.request, links=RADIO).cost, rel=1e-4)


def test_perfect_links_change_nothing():
    plain, same = (lsi.tune(ROD, **ASKED, links=own) for own in (None, Links()))
    assert (plain.cost, plain.request) == (same.cost, same.request)


def test_a_bound_on_the_effort():
    free = lsi.tune(ROD, **ASKED, links=RADIO)
    bound = 0.8 * (effort := lsi.H2(outputs=1)).of(free.verify())
    tuned = lsi.tune(ROD, **ASKED, links=RADIO, constraints=effort <= bound)
    assert 0.999 * bound < effort.of(tuned.verify()) <= bound
    with pytest.raises(TypeError, match=r"under links, tune cannot serve the goal Hinf\(\)"):
        lsi.tune(ROD, **ASKED, links=RADIO, objective=lsi.Hinf())


def test_the_links_are_remembered(tmp_path):
    lsi.save(tuned := lsi.tune(ROD, communication_extent=1, order=2, links=RADIO), tmp_path / "a")
    for loaded in (lsi.load(tmp_path / "a"), lsi.load(DATA / "links_v3.lsi")):
        assert loaded.links == loaded.verify().links == RADIO
        assert loaded.verify().h2_norm == pytest.approx(tuned.cost, rel=1e-3)
    assert loaded.verify(links=Links()).h2_norm != pytest.approx(tuned.cost)
    smaller = loaded.controller.reduce(max_loss=0.002, polish=True)
    assert smaller.order < 2
    assert lsi.verify(ROD, smaller, links=RADIO).h2_norm <= 1.002 * loaded.cost
