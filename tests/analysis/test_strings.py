"""Finite lattices: their ends, their stability and their cost."""

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lsi
from lsi import shift
from lsi._numerics.poles import irreducible_blocks
from lsi.analysis.machine import stability as finite_stability
from tests.designs import design_of, every_kind
from tests.oracles import strings
from tests.reference import field_plant
from tests.strategies import generators, random_plant

RULES = ["open", "fixed", "free"]
MIRRORS = ["fixed", "free", ("fixed", "free"), ("free", "fixed")]
ends = st.just("periodic") | st.tuples(*[st.sampled_from(RULES)] * 2)
WAVE = ("IO", "wave", "extent=3")


def assert_agrees(plants, K, boundary, *, radius=1e-6):
    loop = strings.closed_loop(plants, K, boundary)
    report, wanted = lsi.verify(plants, K, boundary=boundary), np.abs(loop.poles()).max()
    assert report.spectral_radius == pytest.approx(wanted, abs=radius)
    assert report.stable == (wanted < 1)
    assert report.h2_norm == (
        pytest.approx(strings.cost(loop, len(plants))) if report.stable else np.inf
    )
    return report


@pytest.mark.parametrize("boundary", MIRRORS)
@pytest.mark.parametrize("size", [2, 3, 12])
def test_the_papers_design_runs_on_a_mirrored_string(chain_design, size, boundary):
    report = assert_agrees([chain_design.plant] * size, chain_design.controller, boundary)
    assert round(report.spectral_radius, 3) == 0.691
    assert len(report.theta) == 1


@given(generators, st.integers(1, 6), ends, st.booleans())
def test_any_loop_with_any_ends(rng, size, boundary, differ):
    def draw():
        P = random_plant(rng, states=2, coupled=True)
        return lsi.LTSIPlant(**P.blocks | {"A": 0.6 * P.A})

    plants = [draw() for _ in range(size)] if differ else [draw()] * size
    K = lsi.Controller(
        *({k: 0.08 * rng.standard_normal((2, 2)) for k in (-3, 0, 1)} for _ in "ABCD")
    )
    assert_agrees(plants, K, boundary)
    w, wanted = rng.standard_normal((5, size * 4)), strings.closed_loop(plants, K, boundary)
    run = lsi.simulate(plants, K, w=w, boundary=boundary, check_stability=False)
    assert (
        pytest.approx(control.forced_response(wanted, U=w.T).outputs) == run.zeta.reshape(5, -1).T
    )
    if not differ:
        P, law = (own.to_control(size, boundary=boundary) for own in (plants[0], K))
        assert P.lft(law)(2j) == pytest.approx(wanted(2j))


@every_kind
def test_even_designs_have_even_taps(kind):
    design = design_of(*kind)
    if kind[1] in ("chain", "wave", "wave_2d", "first_order", "chain_sheared"):
        for K in (design.controller, design.controller.reduce(0.05)):
            for taps in (G.matrices() for G in K.blocks.values()):
                assert all(
                    (taps[k] == taps[lsi.shift(np.negative(k)).offsets[0]]).all() for k in taps
                )
    else:
        assert design.verify((3,) * design.plant.dimension).stable


@pytest.mark.parametrize("boundary", ["fixed", ("free", "periodic"), (("fixed", "free"), "open")])
def test_a_grid(boundary):
    design = design_of("SL", "wave_2d", "extent=2")
    P, K = (own.to_control((3, 4), boundary=boundary) for own in (design.plant, design.controller))
    report = design.verify((3, 4), boundary=boundary)
    assert report.spectral_radius == pytest.approx(np.abs(P.lft(K).poles()).max(), abs=1e-6)
    if report.stable:
        assert report.h2_norm == pytest.approx(strings.cost(P.lft(K), 12))


def test_each_axis_of_a_grid_has_its_own_rule():
    runner = lsi.Controller(D={(1, 1): 1, (0, -2): 10}).runner(
        (2, 2), boundary=["free", ("open", "fixed")]
    )
    assert runner.step([[1, 2], [3, 4]]).tolist() == [[0, 1 - 20], [0, 1 - 40]]


@pytest.fixture
def largest_block(monkeypatch):
    """The sizes of the largest dense eigenproblems."""
    sizes, solve = [0], finite_stability.spectrum
    monkeypatch.setattr(
        finite_stability,
        "spectrum",
        lambda A, owners: (
            sizes.append(np.bincount(irreducible_blocks(A)).max()) or solve(A, owners)
        ),
    )
    return sizes


@pytest.mark.parametrize(
    ("boundary", "radius"), [("fixed", 0.691), ("free", 0.691), ("open", 1.275)]
)
def test_long_even_strings_need_no_large_matrix(chain_design, boundary, radius, largest_block):
    report = chain_design.verify(5000, boundary=boundary)
    assert (report.stable, round(report.spectral_radius, 3)) == (radius < 1, radius)
    assert max(largest_block) < 500


def test_a_long_open_string_agrees_with_its_whole_matrix():
    design = design_of(*WAVE)
    assert_agrees([design.plant] * 80, design.controller, "open")


def cars(downstream=1, gain=0.7):
    """One-sided, with weights that look both ways."""
    q = shift(downstream)
    A = [[0.5 + 0.2 * q, 0.3], [gain * q - 0.1 * q**2, -0.2]]
    weight = [[1 - q, 0], [0, 1 + 0.5 / q]]
    plant = lsi.LTSIPlant(
        **lsi.standard_channels(A, [0, 1], [1, 0], state_weight=weight, actuator_noise=2 - 1 / q)
    )
    return plant, lsi.Controller(0.3, 1 + q, -0.05, -0.1 * q)


@pytest.mark.parametrize("downstream", [1, -1])
@pytest.mark.parametrize("boundary", [*RULES, ("free", "open")])
@pytest.mark.parametrize("size", [4, 15, 34])
def test_one_sided_strings(downstream, boundary, size):
    plant, K = cars(downstream)
    report = lsi.verify(plant, K, size, boundary=boundary)
    short, loop = (strings.closed_loop([plant] * n, K, boundary) for n in (3, size))
    assert report.spectral_radius == pytest.approx(np.abs(short.poles()).max(), abs=1e-4)
    energy, state = (loop.D**2).sum(), loop.B
    for _ in range(600):
        energy, state = energy + ((loop.C @ state) ** 2).sum(), loop.A @ state
    assert report.h2_norm == pytest.approx(np.sqrt(energy / size))


def test_a_long_one_sided_string(largest_block):
    plant, K = cars()
    report = lsi.verify(plant, K, 5000, boundary="open")
    assert report.h2_norm == pytest.approx(lsi.verify(plant, K).h2_norm, rel=1e-3)
    assert max(largest_block) <= 3


def test_a_string_that_amplifies_says_so():
    plant, K = cars(gain=2)
    with pytest.warns(UserWarning, match="stable, but amplifies"):
        lsi.simulate(plant, K, 20, 1, boundary="open")
    assert "amplifies" in repr(lsi.verify(plant, K, 20, boundary="open"))
    with pytest.raises(lsi.NumericalError, match="grows too much"):
        _ = lsi.verify(plant, K, 5000, boundary="open").h2_norm


def test_a_lopsided_string_has_its_own_poles_and_not_the_rings():
    plant = lsi.LTSIPlant({1: 1.2, -1: 0.1}, 1, 1, 1, 1)
    report = lsi.verify(plant, lsi.Controller(D=0), 900, boundary="open")
    assert report.spectral_radius == pytest.approx(2 * np.sqrt(0.12) * np.cos(np.pi / 901))
    with pytest.raises(lsi.TooLargeError, match="check_stability"):
        lsi.simulate(plant, lsi.Controller(D=0), 9999, 1, boundary="open")


@pytest.mark.parametrize(
    ("name", "gain"), [("swing", -0.3), ("clocks", None), ("cacc", [[0.4, 0.9, -0.3, -0.2]])]
)
def test_a_drift_survives_free_ends_only(name, gain):
    P = field_plant(name)
    K = lsi.Controller(D=gain) if gain else lsi.tune(P, communication_extent=0, order=0).controller
    for boundary in ("periodic", "free", "fixed"):
        report, loop = (
            lsi.verify(P, K, 7, boundary=boundary),
            strings.closed_loop([P] * 7, K, boundary),
        )
        assert (report.stable, report.marginal) == (boundary == "fixed", boundary != "fixed")
        energy, state = (loop.D**2).sum(), loop.B
        for _ in range(12_000):
            energy, state = energy + ((loop.C @ state) ** 2).sum(), loop.A @ state
        assert report.h2_norm == pytest.approx(np.sqrt(energy / 7))
        lsi.simulate(P, K, 7, 1, boundary=boundary)


def test_a_drift_that_the_cost_sees_and_the_slow_modes_of_a_long_string():
    laplacian = shift(1) - 2 + shift(-1)
    P, K = lsi.LTSIPlant(1, 1, 1, 1, laplacian), lsi.Controller(D=1e-3)
    free, fixed = (lsi.verify(P, K, 5000, boundary=rule) for rule in ("free", "fixed"))
    assert (free.marginal, free.h2_norm, free.hinf_norm, fixed.stable) == (
        True,
        np.inf,
        np.inf,
        True,
    )
    assert not lsi.verify(P, lsi.Controller(D=-1e-3), 50, boundary="free").marginal


def test_a_spread_is_seeded_and_moves_each_site_by_its_own_plant():
    rods = lsi.spread(lsi.plants.HeatRod, 4, seed=3, loss=(0.1, 0.5), diffusion=0)
    again = lsi.spread(lsi.plants.HeatRod, (2, 2), seed=3, loss=(0.1, 0.5), diffusion=0)
    losses = np.array([rod.loss for rod in rods])
    assert losses.tolist() == [rod.loss for row in again for rod in row]
    assert len(set(losses)) == 4
    assert lsi.simulate(rods, lsi.Controller(D=0), steps=2, x0=np.ones(4)).x[
        1, :, 0
    ] == pytest.approx(1 - losses)
    membranes = lsi.spread(lsi.plants.Wave2D, (2, 3), seed=0, damping=(0.1, 0.2))
    assert lsi.simulate(membranes, lsi.Controller(D=-0.1), steps=2).x.shape == (2, 2, 3, 2)
    with pytest.raises(lsi.UnstableError, match=r"ring of 4 sites is unstable.*[\d]; pass"):
        lsi.simulate(rods, lsi.Controller(D=0.5), steps=1)


ROD, LAW = lsi.plants.HeatRod(), lsi.Controller(D=-0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lsi.verify(ROD, LAW, 5, boundary="mirror"), "boundary must be one of"),
        (lambda: lsi.verify(ROD, LAW, 5, boundary=["fixed"] * 3), "boundary has 3 entries"),
        (lambda: lsi.verify(ROD, LAW, 5, boundary=("periodic", "free")), "a ring has none"),
        (lambda: lsi.verify(ROD, LAW, 5, boundary=[("free",) * 3]), "3 rules for one axis"),
        (lambda: lsi.verify(ROD, LAW, boundary="fixed"), "needs sites"),
        (lambda: ROD.to_control(theta=0, boundary="fixed"), "boundary is for sites"),
        (lambda: LAW.runner((2, 2, 2), boundary=("fixed", "free")), "each of the 3 axes"),
        (
            lambda: lsi.verify([ROD, lsi.plants.Wave()], LAW),
            r"regulated outputs is 3 in plant\[1\]",
        ),
        (lambda: lsi.simulate([ROD] * 3, LAW, 4, 1), "holds 3 plants, but sites is 4"),
        (lambda: lsi.spread(lsi.plants.HeatRod, 3, seed=0, loss=(2, 1)), "loss must be a range"),
        (lambda: lsi.spread(lsi.plants.HeatRod, 3, seed=0, loss=1), "no parameter is spread"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
