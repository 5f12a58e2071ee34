"""`tune` over the parameters of a user's function."""

import warnings

import numpy as np
import pytest
import scipy.optimize

import lsi
from lsi import shift

ROD, LAPLACIAN = lsi.plants.HeatRod(loss=0.02), shift(1) - 2 + shift(-1)
START = {"gain": 0.2, "pole": 0.5, "spread": 0.0}


def lag(gain, pole, spread):
    return lsi.Controller(pole, 1 + spread * LAPLACIAN, -gain * (1 - pole) / 4, -gain)


@pytest.mark.parametrize(
    "bounds",
    [{}, {"pole": (0.3, 0.9)}, {"gain": (None, 0.3), "spread": (0, None)}, {"pole": (0.5, 0.5)}],
    ids=str,
)
def test_the_optimum_is_that_of_a_plain_search(bounds):
    tuned = lsi.tune(ROD, structure=lag, start=START, bounds=bounds)
    ends = [bounds.get(name, (None, None)) for name in START]
    assert all(
        (low is None or low <= own) and (high is None or own <= high)
        for own, (low, high) in zip(tuned.parameters.values(), ends, strict=True)
    )
    assert lsi.verify(ROD, lag(**tuned.parameters)).h2_norm == pytest.approx(tuned.cost)
    start = list(tuned.parameters.values())
    best = scipy.optimize.minimize(
        lambda x: min(lsi.verify(ROD, lag(*x)).h2_norm, 9),
        start,
        method="Nelder-Mead",
        bounds=ends,
        options={"maxfev": 80},
    )
    assert tuned.cost <= (1 + 2e-5) * best.fun


def proportional(own, others):
    return lsi.Controller(D=-own - others * LAPLACIAN)


@pytest.mark.parametrize(
    ("plant", "arguments"),
    [
        ([ROD, lsi.plants.HeatRod(0.4)], {}),
        (ROD, {"objective": lsi.Hinf()}),
        (ROD, {"constraints": lsi.DiskMargin() >= 1.5}),
        (ROD, {"links": lsi.Links(1, 2, 0.3)}),
        (lsi.Machine(ROD, 7), {}),
        (lsi.Machine(ROD, 500, boundary="free"), {}),
        (lsi.Machine(ROD, 4), {"links": lsi.Links(loss=0.3)}),
    ],
)
def test_it_finds_what_the_same_taps_allow(plant, arguments):
    tuned = lsi.tune(plant, structure=proportional, start={"own": 3.0, "others": 0}, **arguments)
    shared = {"own_gains": 0} if isinstance(plant, lsi.Machine) else {}
    free = lsi.tune(plant, communication_extent=1, order=0, **shared, **arguments)
    assert tuned.value == pytest.approx(free.value, rel=1e-3)


def test_a_law_for_each_site(tmp_path):
    machine = lsi.Machine(ROD, 5)

    def by_place(inner, outer):
        laws = [lsi.Controller(D=-gain) for gain in (outer, inner, inner, inner, outer)]
        return lsi.MachineController(machine, laws)

    tuned = lsi.tune(machine, structure=by_place, start={"inner": 0.1, "outer": 0.1})
    assert tuned.cost == pytest.approx(
        lsi.tune(machine, communication_extent=0, order=0).cost, rel=1e-4
    )
    lsi.save(tuned, tmp_path / "tuned.lsi")
    assert lsi.load(tmp_path / "tuned.lsi").parameters == tuned.parameters


def test_integral_action(tmp_path):
    plant = ROD.with_integral_action(weight=0.1)
    tuned = lsi.tune(
        plant,
        structure=lambda kp, ki: lsi.Controller(1, ki, -1, -kp),
        start={"kp": 0.2, "ki": 0.01},
    )
    assert tuned.cost == pytest.approx(
        lsi.tune(plant, communication_extent=0, order=0).cost, rel=1e-5
    )
    lsi.save(tuned, tmp_path / "tuned.lsi")
    assert repr(lsi.load(tmp_path / "tuned.lsi")) == repr(tuned)


@pytest.mark.parametrize("kind", [ZeroDivisionError, lsi.NumericalError, np.linalg.LinAlgError])
def test_an_exception_comes_through_with_its_parameters(kind):
    def fragile(gain):
        if gain > 0.2:
            raise kind("too much")
        return lsi.Controller(D=-gain)

    with pytest.raises(kind, match=r"too much \(in structure\(gain=\d"):
        lsi.tune(ROD, structure=fragile, start={"gain": 0.1})
    assert lsi.tune(
        ROD, structure=fragile, start={"gain": 0.1}, bounds={"gain": (0, 0.2)}
    ).parameters == {"gain": 0.2}


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (
            {"structure": lambda gain: lag(gain, 0, 0) if gain > 0.3 else lsi.Controller(D=-gain)},
            ValueError,
            "changed its shape",
        ),
        (
            {"structure": lambda gain: proportional(gain, max(gain - 0.3, 0))},
            ValueError,
            "changed its shape",
        ),
        ({"structure": lambda gain: -gain}, TypeError, "must return a Controller"),
        ({"structure": lag}, TypeError, "pole"),
        ({"structure": lag, "start": None}, TypeError, "start must name"),
        ({"structure": lag, "start": START, "bounds": {"kp": (0, 1)}}, ValueError, "bounds has kp"),
        (
            {"structure": lag, "start": START, "bounds": {"gain": (1, 2)}},
            ValueError,
            "outside its bounds",
        ),
        ({"structure": lag, "start": START, "order": 1}, ValueError, "leave them out"),
        ({}, TypeError, "need a structure"),
    ],
)
def test_bad_input(arguments, error, message):
    with pytest.raises(error, match=message):
        lsi.tune(ROD, **{"start": {"gain": 0.1}} | arguments)


@pytest.mark.parametrize(
    ("form", "start", "bounds"),
    [
        ("parallel", {"kp": 3, "ki": 0.6}, {"kp": (0, None), "ki": (0, None)}),
        ("parallel", {"kp": 9, "ki": 9}, {"kp": (0, 10), "ki": (0, 10)}),
        ("standard", {"kp": 1, "Ti": 1000}, None),
        ("standard", {"kp": 5, "Ti": 0.5}, {"kp": (0, None), "Ti": (0.1, None)}),
    ],
)
def test_a_bad_start_ends_at_the_optimum(form, start, bounds):
    forms = {
        "parallel": lambda kp, ki: lsi.Controller(1, 1, -ki, -kp),
        "standard": lambda kp, Ti: lsi.Controller(1, 1, -kp / Ti, -kp),
    }
    plant = lsi.plants.HeatRod(loss=0.02).with_integral_action(weight=0.1)
    with warnings.catch_warnings(action="error"):
        tuned = lsi.tune(plant, structure=forms[form], start=start, bounds=bounds)
    free = lsi.tune(plant, communication_extent=0, order=0)
    assert tuned.cost == pytest.approx(free.cost, rel=1e-4)


def test_parameters_that_stall_on_a_slope_are_said_to():
    def in_steps(gain):
        return lsi.Controller(D=-np.round(gain, 4))

    with pytest.warns(UserWarning, match="not reached a local optimum"):
        lsi.tune(lsi.plants.HeatRod(loss=0.02), structure=in_steps, start={"gain": 0.01})
