"""The generated C, compiled and run in closed loop."""

import re
import warnings
from functools import cache

import numpy as np
import pytest

import lsi
from lsi import Links, shift
from tests.analysis.test_machines import random_loop
from tests.export.c.compiled import STRICT, ZIG, Compiled, built, compiler, run

ROD, WAVE = lsi.plants.HeatRod(loss=0.02), lsi.plants.Wave()
PI = lsi.Controller(1, 1, -0.05, -0.4 - 0.1 * (shift(1) + shift(-1)))
TOLERANCES = {"double": 1e-9, "single": 1e-4}


def designed(kind, plant, boundary="fixed", sites=9, **request):
    return lsi.Machine(plant, sites, boundary=boundary), kind(plant).synthesize(
        **request
    ).controller


def limited():
    machine = lsi.Machine(ROD, mask=np.arange(12) != 4, dead_inputs=[8])
    tuned = lsi.tune(machine, communication_extent=1, order=1, own_gains=1)
    return machine, lsi.with_limits(
        machine, tuned, (None, np.linspace(0.2, 1, 12)), rate_limits=0.7
    )


def waiting():
    return lsi.Machine(WAVE, 5, boundary="free"), lsi.tune(
        WAVE, communication_extent=1, order=1, link_delay=2
    ).controller


CASES = {
    "design": lambda: designed(lsi.SLParameterization, WAVE, extent=3),
    "two sites": lambda: designed(lsi.SLParameterization, WAVE, ("free", "fixed"), 2, extent=4),
    "state feedback": lambda: designed(
        lsi.StateFeedbackParameterization, WAVE, "periodic", extent=2
    ),
    "on-site and static": lambda: (lsi.Machine(ROD, 1), lsi.Controller(D=-0.5)),
    "limited": limited,
    "grid": lambda: random_loop(np.random.default_rng(2), (4, 11), ["fixed", "periodic"]),
    "three axes": lambda: random_loop(np.random.default_rng(3), (2, 3, 2), "free"),
    "link_delay": waiting,
    "speed": lambda: designed(
        lsi.SLParameterization, lsi.plants.Platoon(), "periodic", extent=2, speed=0.5
    ),
    "speed, by maps": lambda: designed(
        lsi.SLParameterization, two_inputs(), "periodic", extent=2, speed=0.4
    ),
}


def two_inputs():
    A = [[0.5, 0.2], [0, 1.05]]
    return lsi.LTSIPlant(
        **lsi.standard_channels(A, np.eye(2), np.eye(2), state_weight=1 + 0.8 * shift(1))
    )


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    @cache
    def of(case, precision):
        (machine, K), folder = CASES[case](), tmp_path_factory.mktemp("c")
        lsi.export_c(K, folder, precision=precision, sites=machine)
        return machine, K, built(folder)

    return of


def stepping(machine, K, path, delay):
    count = int(machine.mask.sum())
    return Compiled(path, count * K.shape[0], (count, sum(np.any(k) for k in K.offsets)), delay)


def assert_closes_the_loop(machine, K, path, links, tolerance):
    """Without `links`, the whole machine runs on one processor."""
    wanted, mask = (
        lsi.simulate(machine, K, steps=25, seed=0, reference=0.5, links=links),
        machine.mask,
    )
    plant = machine.to_control(state_feedback=K.state_feedback)
    x, measured = np.zeros(plant.nstates), -mask.sum() * K.shape[1]
    with stepping(machine, K, path, links and links.delay) as law:
        for t, (w, u) in enumerate(zip(wanted.w[:, mask], wanted.u[:, mask], strict=True)):
            y = (plant.C @ x + plant.D[:, : w.size] @ w.ravel())[measured:]
            arrives = (
                t % (links or Links()).every == 0
                if wanted.arrivals is None
                else wanted.arrivals[t, mask]
            )
            found = law.step(y, 0.5, arrivals=arrives) * ~machine.dead_inputs[mask].ravel()
            assert found == pytest.approx(
                u.ravel(), abs=tolerance * np.abs(wanted.u[: t + 1]).max()
            )
            x = plant.A @ x + plant.B @ np.append(w, found)


@pytest.mark.parametrize("precision", TOLERANCES)
@pytest.mark.parametrize("case", list(CASES)[:8])
def test_both_interfaces_in_closed_loop(case, precision, program):
    for links in (None, Links(), Links(loss=0.2), Links(1, 2, 0.2), Links(3, 1, 0.2)):
        assert_closes_the_loop(*program(case, precision), links, TOLERANCES[precision])


@pytest.mark.parametrize("case", list(CASES)[7:])
def test_a_law_that_was_made_to_wait(case, program):
    free = min(program(case, "double")[1].link_delays.values())
    assert free >= 2
    for links in (*(Links(delay) for delay in range(free + 2)), Links(free - 1, 2, 0.3)):
        assert_closes_the_loop(*program(case, "double"), links, 1e-9)


@pytest.mark.parametrize("delay", [None, 0])
@pytest.mark.parametrize("case", ["design", "limited"])
def test_bad_measurements_and_manual_control_are_as_in_the_runner(case, delay, program):
    machine, K, path = program(case, "double")
    rng, runner = np.random.default_rng(0), K.runner(machine)
    with stepping(machine, K, path, delay) as law:
        for t in range(40):
            y, manual = rng.standard_normal(machine.mask.sum()), 0.3 if 10 <= t < 20 else None
            y[t % len(y)] = [np.nan, np.inf, -np.inf, 0][t % 4]
            wanted = runner.step(y, reference=1, manual=manual)
            assert law.step(y, 1, manual) == pytest.approx(wanted, abs=1e-9 * np.abs(wanted).max())
        for size in (1.7e308, -1.7e308, 0, 0):
            found, wanted = (own.step(np.full(len(y), size)) for own in (law, runner))
            assert np.isfinite([found, wanted]).all()


def test_a_message_that_is_not_finite_counts_as_lost(tmp_path):
    lsi.export_c(lsi.Controller(D={1: 2.0}), tmp_path, sites=3)
    (tmp_path / "main.c").write_text(
        """#include <math.h>
        #include "law.h"
        int main(void) {
            law_site site;
            law_real y = 0, u, good = 4, bad = NAN;
            law_site_reset(&site, 0);
            law_site_receive(&site, 0, &good);
            law_site_receive(&site, 0, &bad);
            law_site_receive(&site, 7, &y);
            law_site_step(&site, &y, &u);
            return !(u == 8 && law_neighbour(0, 0) == 2 && law_neighbour(3, 0) == -1);
        }\n"""
    )
    run(*compiler(), tmp_path / "main.c", tmp_path / "law.c", "-o", tmp_path / "main")
    run(tmp_path / "main")


def test_the_self_test_finds_a_wrong_constant(tmp_path):
    _, source = lsi.export_c(PI, tmp_path, sites=2000)
    assert source.read_text().count("-0.05f") == 1
    source.write_text(source.read_text().replace("-0.05f", "-0.0501f"))
    with pytest.raises(AssertionError):
        run(built(tmp_path))


def test_two_laws_link_into_cpp_and_the_header_knows_their_sizes(tmp_path):
    checks = []
    for name, precision in (("first", "single"), ("second", "double")):
        header, source = lsi.export_c(lsi.with_limits(ROD, PI, 1), tmp_path, name, precision, 5)
        run(
            *compiler(),
            "-std=c99",
            "-O3",
            *STRICT,
            "-Wshadow",
            "-Wconversion",
            "-c",
            source,
            "-o",
            tmp_path / f"{name}.o",
        )
        site, whole = re.findall(r"keeps (\d+) bytes", header.read_text())
        checks += [
            f"sizeof({name}_site) != {site}",
            f"sizeof({name}_state) != {whole}",
            f"{name}_self_test()",
        ]
    (main := tmp_path / "main.cpp").write_text(
        f'#include "first.h"\n#include "second.h"\nint main() {{ return {" || ".join(checks)}; }}\n'
    )
    run(
        *ZIG,
        "c++",
        "-nostdinc++",
        "-fno-exceptions",
        *STRICT,
        "-c",
        main,
        "-o",
        tmp_path / "main.o",
    )
    run(
        *compiler(),
        *(tmp_path / f"{own}.o" for own in ("main", "first", "second")),
        "-o",
        tmp_path / "main",
    )
    run(tmp_path / "main")


def test_it_links_for_a_cortex_m4_without_any_library(tmp_path):
    _, source = lsi.export_c(lsi.with_limits(WAVE, waiting()[1], 1), tmp_path, sites=100)
    target = "-target", "thumb-freestanding-eabihf", "-mcpu=cortex_m4+vfp4d16sp", "-ffreestanding"
    run(
        *ZIG,
        "cc",
        *target,
        "-std=c99",
        "-Os",
        *STRICT,
        "-Qunused-arguments",
        "-S",
        source,
        "-o",
        tmp_path / "law.s",
    )
    assembly = (tmp_path / "law.s").read_text()
    called = set(re.findall(r"^\s+b(?:l|\.w)?\s+([A-Za-z_]\w*)", assembly, re.MULTILINE))
    assert "vmul.f32" in assembly
    assert called <= set(re.findall(r"^(\w+):", assembly, re.MULTILINE))
    assert not re.search(r"\.(bss|data|comm)\b", assembly)


def test_the_files_are_reproducible_and_do_not_grow_with_the_sites(tmp_path):
    def texts(sites):
        return [
            path.read_bytes() for path in lsi.export_c(PI, tmp_path, sites=sites, boundary="fixed")
        ]

    assert texts(1000) == texts(1000)
    assert len(texts(100_000)[1]) < len(texts(1000)[1]) + 100


def test_names_stay_text(tmp_path):
    names = {"y": ["*/ int x; /*", "a\\", "??/", "ü\n$name"], "u": ['"']}
    header, _ = lsi.export_c(
        lsi.Controller(D=[[1, 2, 3, 4]], names=names, dt=0.25), tmp_path, sites=2
    )
    assert '2: "<U+003F><U+003F>/"' in header.read_text()
    assert "Sampling time:  0.25" in header.read_text()
    built(tmp_path)


@pytest.mark.parametrize("name", ["", "1st", "my-law", "../law", "float", "_law", "läw", "law\n"])
def test_a_name_must_be_an_identifier(name, tmp_path):
    with pytest.raises(ValueError, match="must be a C identifier"):
        lsi.export_c(PI, tmp_path, name, sites=3)
    assert not list(tmp_path.iterdir())


def test_a_failed_export_leaves_the_old_files(tmp_path):
    header, source = lsi.export_c(PI, tmp_path, sites=3)
    old = header.read_bytes()
    source.chmod(0o444)
    with pytest.raises(OSError, match="read-only"):
        lsi.export_c(PI, tmp_path, sites=4)
    with pytest.raises(TypeError, match="sites is missing"):
        lsi.export_c(PI, tmp_path)
    assert header.read_bytes() == old


def test_what_single_precision_loses_is_said(tmp_path):
    plant = lsi.LTSIPlant(**lsi.standard_channels(1.5, 1, 1))
    with pytest.raises(lsi.NumericalError, match=r'unstable.*precision="double"'):
        lsi.export_c(lsi.Controller(D=-0.50000001), tmp_path, sites=3, plant=plant)
    with pytest.warns(UserWarning, match=r'raises the cost.*precision="double"'):
        lsi.export_c(lsi.Controller(D=-0.50000014), tmp_path, sites=3, plant=plant)
    with pytest.warns(UserWarning, match="moves a slow pole"):
        lsi.export_c(lsi.Controller(1 - 1e-7, 1e-7, -1, 0), tmp_path, sites=3)
    with warnings.catch_warnings(action="error"):
        lsi.export_c(
            lsi.Controller(D=-0.50000001), tmp_path, precision="double", sites=3, plant=plant
        )
        pi = lsi.tune(ROD.replace(dt=0.1).with_integral_action(), communication_extent=0, order=0)
        lsi.export_c(pi, tmp_path, sites=3)


def test_a_machine_as_the_plant_gives_the_sites(tmp_path):
    machine = lsi.Machine(ROD, 5000, dead_inputs=[4])
    one, other = (lsi.export_c(PI, tmp_path / key, **{key: machine}) for key in ("plant", "sites"))
    assert [path.read_bytes() for path in one] == [path.read_bytes() for path in other]
