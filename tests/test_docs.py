"""Every snippet in the docstrings, the README and the manual, and every example."""

import doctest
import importlib
import pkgutil
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import lsi

ROOT = Path(__file__).parents[1]
MODULES = [module.name for module in pkgutil.walk_packages(lsi.__path__, "lsi.")]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def test_docstrings():
    modules = map(importlib.import_module, MODULES)
    results = [doctest.testmod(m, extraglobs={"lsi": lsi}, optionflags=FLAGS) for m in modules]
    assert sum(result.failed for result in results) == 0 < sum(r.attempted for r in results)


@pytest.mark.parametrize(
    "page", [p for p in sorted(ROOT.glob("docs/*.md")) if blocks(p, "pycon")], ids=lambda p: p.name
)
def test_the_manual(page):
    session = doctest.DocTestParser().get_doctest(
        "\n".join(blocks(page, "pycon")), {}, page.name, None, 0
    )
    assert doctest.DocTestRunner(optionflags=FLAGS).run(session).failed == 0


def test_the_manual_has_no_snippet_that_would_not_be_run():
    assert not [page.name for page in ROOT.glob("docs/*.md") if blocks(page, "python")]


def test_the_readme(capsys):
    session = {}
    examples = (blocks(ROOT / "README.md", kind) for kind in ("python", "text"))
    for code, output in zip(*examples, strict=True):
        exec(code, session)
        assert capsys.readouterr().out == output
    assert "tuned" in session
    for command in blocks(ROOT / "README.md", "sh"):
        assert command.strip() in (ROOT / ".ci" / "run").read_text()


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"\w+", (ROOT / "docs" / "api.rst").read_text()))
    assert set(lsi.__all__) | set(lsi.plants.__all__) <= listed


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("locality_tradeoff", "31.4108060198   31.4108060198"),
        ("wave", "2.5692444661"),
        ("platoon", "Two vehicles ahead only:   2.850497"),
        ("simulation", "SL design for extent=5"),
        ("fir_vs_iir", "32.671784"),
        ("factorizations", "31.41911992"),
        ("communication", "tuned             2  31.431"),
        ("ends", "unstable, spectral radius 1.275"),
        (
            "springs",
            "7.93%     7.75%\n   1     2.37%     2.28%\n   2     0.78%     0.71%",
        ),
        ("round_mirror", "one dead, tuned again: 0.30"),
        ("lossy_platoon", "70%                    0.52 s            0.30 s"),
        ("firmware", "follows the simulation to a millikelvin: True"),
        ("microgrid", "0.12% above the centralized"),
        ("localized_chain", "extent 3: the kick reaches 3 sites"),
        ("headway", "without radio: 3.16 s"),
        ("margin_tradeoff", "is False\ndisk margin 0.8, 85% of each command late: stable is True"),
        ("actuator_selection", "keep [1], cost"),
        ("custom_factorization", "Youla design for extent=1\n  cost:       2.569244466"),
    ],
)
def test_example(name, expected, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert expected in capsys.readouterr().out
    assert Path(f"{name}.png").exists() == (
        "savefig" in (ROOT / "examples" / f"{name}.py").read_text()
    )


def output_of(*arguments):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def test_the_dask_example():
    assert "31.4526210151" in output_of(ROOT / "examples" / "dask_sweep.py")


def test_the_benchmarks_compare_like_with_like():
    table = output_of(ROOT / "examples" / "benchmarks", "--quick")
    assert "31.4191199233 vs 31.4191199233" in table
    circulant, dense = map(float, re.findall(r"FIR.* vs ([\d.]+)", table))
    assert circulant == pytest.approx(dense, 1e-6)
    assert "31.4108043393 vs 31.4108043393" in table
    assert re.search(r"wave, `L1.* 5\.88\d* \|.* 5\.88\d* \|", table)
    assert re.search(r"flame, 0, 0 .* 1\.0000\d \|.* 1\.0000\d \|", table)


def test_heavy_packages_load_on_first_use():
    work = "lsi.SLParameterization(lsi.plants.Wave()).synthesize(extent=2)"
    code = f"import lsi, sys; {work}; print(*sys.modules)"
    assert not {"control", "cvxpy", "matplotlib", "slycot", "tqdm"} & set(
        output_of("-c", code).split()
    )
