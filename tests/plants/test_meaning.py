"""Models that must be what an engineer takes them for, or say that they are not."""

import warnings

import numpy as np
import pytest
import scipy

import lsi

LAPLACIAN = lsi.shift(1) - 2 + lsi.shift(-1)
ON_SITE = {"communication_extent": 0, "order": 0}
ROD = lsi.plants.HeatRod(loss=0.02)


def gap_behind_a_braking_leader(law):
    """Return the gaps in m, by Euler steps, while the leader slows from 25 to 13 m/s."""
    runner = law.runner(sites=1, boundary="open")
    speed, ahead, acceleration, gap = 25.0, 25.0, 0.0, 2 + 0.7 * 25
    commands, gaps = [0.0, 0.0], []
    for step in range(600):
        y = [gap - 2 - 0.7 * speed, ahead - speed, speed - 25, acceleration]
        commands.append(runner.step(y)[0])
        for _ in range(10):
            ahead -= 0.03 * (step < 40)
            gap += 0.01 * (ahead - speed)
            speed += 0.01 * acceleration
            acceleration += 0.1 * (commands[step] - acceleration)
        gaps.append(gap)
    return np.array(gaps)


def test_a_tuned_car_keeps_its_headway_at_a_new_speed(tmp_path):
    car = lsi.plants.CruiseControl()
    lsi.save(lsi.tune(car, **ON_SITE), tmp_path / "car.lsi")
    tuned = lsi.load(tmp_path / "car.lsi")
    assert tuned.verify().marginal
    again = lsi.tune(tuned.plant, start=lsi.Controller(D=[[0.2, 0.7, -0.3, 0.01]]))
    for law in (tuned.controller, again.controller):
        gaps = gap_behind_a_braking_leader(law)
        assert gaps.min() > 5
        assert gaps[-1] == pytest.approx(2 + 0.7 * 13, abs=0.01)


def test_cars_on_a_machine_and_in_variants_do_not_read_their_speed():
    car = lsi.plants.CruiseControl().delayed(measurements=1)
    tuned = lsi.tune(lsi.Machine(car, 4, boundary="periodic"), **ON_SITE)
    assert not tuned.controller.to_control().D[:, 2::4].any()
    assert tuned.verify().marginal
    assert lsi.simulate(tuned.plant, tuned, steps=9, seed=0).y[..., 2].std() > 0


def test_a_law_that_reads_the_speed_has_its_loop():
    car, law = lsi.plants.CruiseControl(), lsi.Controller(D=[[0.4, 0.9, -0.3, -0.2]])
    plain = lsi.LTSIPlant(**car.blocks, dt=car.dt)
    assert lsi.verify(car, law) == lsi.verify(plain, law)


@pytest.mark.parametrize("boundary", ["open", "fixed"])
def test_slopes_at_the_rim_do_not_see_piston(boundary, tmp_path):
    pupil = np.hypot(*(np.mgrid[:7, :7] - 3)) < 3.5
    plant = lsi.plants.DeformableMirror()
    lsi.save(lsi.Machine(plant, mask=pupil, boundary=boundary), tmp_path / "mirror.lsi")
    slopes = lsi.load(tmp_path / "mirror.lsi").to_control().C[-2 * 37 :, :: plant.nstates]
    pairs = (pupil[1:] & pupil[:-1]).sum() + (pupil[:, 1:] & pupil[:, :-1]).sum()
    assert not slopes.sum(axis=1).any()
    assert slopes.any(axis=1).sum() == pairs


def sampled_rods(diffusions, dt, **ends):
    models = [lsi.standard_channels(d * LAPLACIAN - 0.02, 1, 1) for d in diffusions]
    return lsi.Machine([lsi.LTSIPlant.from_continuous(**m, dt=dt) for m in models], **ends)


@pytest.mark.parametrize(
    ("diffusions", "boundary"), [([1, 1, 0.1, 0.1], "free"), ([1] * 4, "open")]
)
def test_sampling_that_is_not_exact_on_a_machine_warns(diffusions, boundary):
    with pytest.warns(UserWarning, match="'zoh' has sampled each site"):
        sampled_rods(diffusions, 1, boundary=boundary)


def test_sampling_that_is_exact_does_not():
    coupling = np.eye(4, k=1) + np.eye(4, k=-1)
    rates = coupling - np.diag(coupling.sum(axis=1) + 0.02)
    with warnings.catch_warnings(action="error"):
        machine = sampled_rods([1] * 4, 1, boundary="free")
        lsi.Machine(lsi.plants.CruiseControl(), 100_000)
    assert pytest.approx(scipy.linalg.expm(rates), abs=1e-9) == machine.to_control().A


def test_mirrored_cells_warn_unless_they_are_right():
    cells = ROD.grouped(2)
    with pytest.warns(UserWarning, match="mirror whole cells"):
        lsi.Machine(cells.delayed(inputs=1), 3, boundary=("open", "free"))
    with warnings.catch_warnings(action="error"):
        walls = [lsi.Machine(P, n, boundary="fixed") for P, n in ((cells, 3), (ROD, 6))]
    assert np.array_equal(*(machine.to_control().A for machine in walls))


def test_a_ring_that_is_too_small_to_tell_the_directions_warns():
    plant = lsi.LTSIPlant({0: 0.5, 1: 0.4}, 1, 1, 1, 1)
    with pytest.warns(UserWarning, match="opposite sites"):
        lsi.LTSIPlant.from_control(plant.to_control(sites=2), sites=2)
    with warnings.catch_warnings(action="error"):
        assert lsi.LTSIPlant.from_control(plant.to_control(sites=4), sites=4).A.is_close(plant.A)
