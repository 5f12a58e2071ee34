"""The generated C on a bad day."""

import re
import shutil
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import lsi
from lsi import Links, shift
from tests.export.c.compiled import STRICT, ZIG, built, compiler, run
from tests.export.c.test_export_c import CASES, assert_closes_the_loop, stepping

ROD = lsi.plants.HeatRod(loss=0.02)
PI = lsi.Controller(1, 1, -0.05, -0.4 - 0.1 * (shift(1) + shift(-1)))


def passes(folder, body, *flags):
    """Return whether this body of main returns true."""
    main = f'#include <math.h>\n#include "law.h"\nstatic int test(void) {{ {body} }}\n'
    (folder / "main.c").write_text(main + "int main(void) { return !test(); }\n")
    run(*compiler(), *flags, folder / "main.c", folder / "law.c", "-o", folder / "main")
    return subprocess.run([folder / "main"], check=False).returncode == 0


def sent_ahead():
    design = lsi.SLParameterization(ROD).synthesize(extent=3, speed=2)
    return lsi.Machine(ROD, 6, boundary="free"), design.controller


@pytest.mark.parametrize("case", [sent_ahead, CASES["speed"], CASES["speed, by maps"]])
def test_a_law_that_waits_is_as_in_simulate_under_all_links(case, tmp_path):
    machine, K = case()
    lsi.export_c(K, tmp_path, precision="double", sites=machine)
    program = built(tmp_path)
    for delay in range(min(K.link_delays.values()) + 2):
        for links in (Links(delay, 1, 0.3), Links(delay, 2), Links(delay, 3, 0.3)):
            assert_closes_the_loop(machine, K, program, links, 1e-9)


@pytest.mark.parametrize("delay", [None, 0])
@pytest.mark.parametrize("kind", ["ahead", "blind", "limited"])
def test_takeover_and_dead_sensors_are_as_in_the_runner(kind, delay, tmp_path):
    machine, K = sent_ahead() if kind == "ahead" else (lsi.Machine(ROD, 6), PI)
    machine = machine.replace(dead_measurements=[2])
    K = lsi.with_limits(machine, K, (-1, 2), 0.3) if kind == "limited" else K
    lsi.export_c(K, tmp_path, precision="double", sites=machine, numbered=True)
    runner, rng = K.runner(machine), np.random.default_rng(0)
    with stepping(machine, K, built(tmp_path), delay) as law:
        for t in range(60):
            y, manual = rng.standard_normal(6), 0.3 if t in (5, 6, 7, 15) else None
            wanted = runner.step(y, reference=1, manual=manual)
            assert law.step(y, 1, manual) == pytest.approx(wanted, abs=1e-9)


def test_a_slow_ramp_moves_in_single_precision(tmp_path):
    plant = ROD.replace(dt=1e-4)
    law = lsi.with_limits(plant, lsi.Controller(D=-0.5), (0, 3.4028235e38), rate_limits=0.1)
    lsi.export_c(law, tmp_path, sites=1)
    assert passes(
        tmp_path,
        """static law_state state; law_real y = -1800, u = 300; int t;
        law_follow(&state, &y, &u);
        for (t = 0; t <= 10000; t++) law_step(&state, &y, &u);
        return u > 300.0999f && u < 300.1001f && !law_self_test();""",
    )


def test_an_old_message_is_ignored_and_a_restart_is_not(tmp_path):
    lsi.export_c(lsi.Controller(D={1: 1.0}), tmp_path, sites=3, numbered=True)
    assert passes(
        tmp_path,
        """law_site site; law_real y = 0, u; int i;
        law_real messages[][2] = {{1, 65535}, {2, 1}, {3, 0}, {4, 65535}, {5, 900}, {6, 0}};
        const law_real wanted[] = {1, 2, 2, 2, 5, 6};
        law_site_reset(&site, 0);
        for (i = 0; i < 6; i++) {
            law_site_receive(&site, 0, messages[i]);
            law_site_step(&site, &y, &u);
            if (u != wanted[i]) return 0;
        }
        return 1;""",
    )


def test_firmware_can_ask_how_long_a_value_was_held(tmp_path):
    lsi.export_c(PI, tmp_path, sites=3, boundary="open")
    assert passes(
        tmp_path,
        """static law_state state; law_site site; int t;
        law_real y[] = {0, NAN, 0}, u[3], message[LAW_MESSAGE] = {0};
        law_site_reset(&site, 1);
        for (t = 0; t < 5; t++) {
            if (t < 2) law_site_receive(&site, 0, message);
            law_site_step(&site, y + (t > 0), u);
            law_step(&state, y, u);
        }
        return law_site_link_held(&site, 0) == 3 && law_site_link_held(&site, 1) == 5
            && law_site_measurement_held(&site, 0) == 4 && law_site_link_held(&site, 2) == -1
            && law_measurement_held(&state, 1) == 5 && law_measurement_held(&state, 2) == 0;""",
    )


def test_a_site_needs_no_message_that_its_law_does_not_use(tmp_path):
    laws = [lsi.Controller(D=taps) for taps in ({0: -0.5, -1: 0.1}, {0: -0.5}, {0: -0.5, 1: 0.1})]
    lsi.export_c(lsi.MachineController(lsi.Machine(ROD, 3), laws), tmp_path)
    assert passes(
        tmp_path,
        """return law_neighbour(0, 0) == 1 && law_neighbour(2, 1) == 1
            && law_neighbour(1, 0) == -1 && law_neighbour(1, 1) == -1;""",
    )


DAMAGE = [
    ("{0.8f}", "{80.0f}"),
    ("{-0.3f}", "{-0.31f}"),
    ("{0.1f}", "{0.11f}"),
    ("{-0.2f}", "{-LARGEST}"),
    ("return x - x == 0;", "return x == x || 1;"),
    ("if (!sound(message[term])) return;", ""),
    ("older > 0 && older <= OVERTAKEN", "0"),
    ("message[e] = site->values[e];", "message[e] = 0;"),
    ("message[STAMP] = (real)site->time;", "message[STAMP] = 0;"),
    ("y[e] - site->reference[e]", "y[e]"),
    ("state->offset = fresh(state->last - result[j], 0);", ""),
    ("return (real)site->links[link].factor * message", "return message"),
]


@pytest.mark.parametrize(("old", "new"), [("", ""), *DAMAGE])
def test_the_self_test_finds_damage(old, new, tmp_path):
    law = lsi.with_limits(
        ROD, lsi.Controller(1, 1, -0.05, {0: -0.4, 3: 0.05}), (-0.3, 0.8), (-0.2, 0.1)
    )
    _, source = lsi.export_c(law, tmp_path, sites=400, boundary="fixed", numbered=True)
    assert old in source.read_text()
    source.write_text(source.read_text().replace(old, new))
    assert passes(tmp_path, "return law_self_test() == 0;") == (not old)


def test_the_self_test_finds_a_late_message_that_is_not_made_up_for(tmp_path):
    machine, K = CASES["link_delay"]()
    _, source = lsi.export_c(K, tmp_path, sites=machine)
    source.write_text(source.read_text().replace("+= owed[row];", "+= 0;"))
    assert not passes(tmp_path, "return law_self_test() == 0;")


@pytest.mark.parametrize("flag", ["-ffast-math", "-ffinite-math-only"])
def test_fast_math_does_not_compile(flag, tmp_path):
    _, source = lsi.export_c(PI, tmp_path, sites=3)
    with pytest.raises(AssertionError, match="fast math removes"):
        run(*compiler(), flag, "-c", source, "-o", tmp_path / "law.o")


def test_one_site_of_a_large_machine_builds_for_eight_bits(tmp_path):
    _, source = lsi.export_c(lsi.with_limits(ROD, PI, 1), tmp_path, sites=20_000)
    target = "-target", "avr-freestanding", "-mcpu=atmega328p", "-Qunused-arguments"
    run(*ZIG, "cc", *target, "-Os", "-Werror=overflow", "-S", source, "-o", tmp_path / "law.s")
    assembly = (tmp_path / "law.s").read_text()
    assert "law_site_step:" in assembly
    assert "law_step:" not in assembly
    assert passes(tmp_path, "return !law_self_test();", "-DLAW_SITE_ONLY", *STRICT)


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc's -fcallgraph-info")
@pytest.mark.parametrize("level", ["-O0", "-Os", "-O3"])
@pytest.mark.parametrize("case", [sent_ahead, CASES["grid"], CASES["limited"]])
def test_the_stack_is_within_what_the_header_states(case, level, tmp_path):
    machine, K = case()
    header, source = lsi.export_c(K, tmp_path, sites=machine)
    run("gcc", level, "-fcallgraph-info=su", "-c", source, "-o", tmp_path / "law.o")
    graph = (tmp_path / "law.ci").read_text()
    frames = dict(re.findall(r'title: "([^"]+)" label: "[^"]*\\n(\d+) bytes', graph))
    calls = re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graph)

    def depth(name):
        deepest = max((depth(called) for caller, called in calls if caller == name), default=0)
        return int(frames.get(name, 0)) + deepest

    stated = re.search(r"stack of (\d+) .* (\d+) .* (\d+) ", header.read_text()).groups()
    site = max(depth(name) for name in frames if name.startswith("law_site"))
    used = site, depth("law_step"), depth("law_self_test")
    assert all(0 < found <= int(most) for found, most in zip(used, stated, strict=True))


def test_a_law_that_cannot_follow_says_so_in_any_thread(tmp_path):
    with pytest.warns(UserWarning, match="under manual control"):
        lsi.export_c(lsi.Controller(1.05, 1, {1: 0.1, -1: 0.1}, 0), tmp_path, sites=8)
    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda i: lsi.export_c(PI, tmp_path / str(i), sites=3 + i), range(8)))
    assert warnings.filters == filters


def test_the_first_call_limits_the_threads_of_scipy_too(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    script = """import lsi, threadpoolctl
def law(gain):
    global threads
    threads = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
    return lsi.Controller(D=-gain)
lsi.tune(lsi.plants.HeatRod(), structure=law, start=dict(gain=0.1))
print(threads)"""
    assert run(sys.executable, "-c", script) == "1\n"
