import json
import zipfile

import numpy as np
import pytest

import lsi
from tests.designs import design_of, every_kind
from tests.oracles import ring
from tests.reference import DATA

FIXTURE = DATA / "chain_v1.lsi"


def everything(design):
    return {
        **{f"plant {name}": G for name, G in design.plant.blocks.items()},
        **{f"controller {name}": G for name, G in design.controller.blocks.items()},
        **design.responses,
        **design.responses.latent,
        "performance": design.performance,
    }


@every_kind
def test_a_design_comes_back_whole(kind, tmp_path):
    design = design_of(*kind)
    lsi.save(design, tmp_path / "design")
    loaded = lsi.load(str(tmp_path / "design"))
    assert (loaded.cost, loaded.request, repr(loaded)) == (
        design.cost,
        design.request,
        repr(design),
    )
    assert type(loaded.responses) is type(design.responses)
    for name in ("link_delays", "state_feedback", "dt"):
        assert getattr(loaded.controller, name) == getattr(design.controller, name)
    before, after = everything(design), everything(loaded)
    assert list(before) == list(after)
    assert all(G.is_close(after[name], rtol=0) for name, G in before.items())
    assert [path.name for path in tmp_path.iterdir()] == ["design"]


def test_format_version_1_still_opens():
    design = lsi.load(FIXTURE)
    assert (design.parameterization, design.request) == ("SL", {"extent": 4})
    costs = [
        design.cost,
        ring.cost(design.plant, design.controller, 9),
        lsi.SLParameterization(design.plant).performance(design.responses).h2_norm(),
    ]
    assert costs == pytest.approx([31.45262101512] * 3, rel=1e-8)
    assert design.controller.reduce(0.01).order == 4


def rewritten(path, change):
    with zipfile.ZipFile(FIXTURE) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            content = source.read(name)
            if name == "manifest.json":
                content = json.dumps(json.loads(content) | change)
            target.writestr(name, content)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: path.write_bytes(FIXTURE.read_bytes()[:5000]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: path.write_text("A = [1 2]"), "not an lsi design file"),
        (lambda path: np.savez(path, A=np.eye(2)), "not an lsi design file"),
        (lambda path: rewritten(path, {"version": 2}), "newer format version 2"),
        (lambda path: rewritten(path, {"plant": {}}), "damaged"),
        (lambda path: rewritten(path, {"cost": 3.0}), "damaged"),
    ],
)
def test_bad_files(tmp_path, write, message):
    write(tmp_path / "bad.npz")
    with pytest.raises(lsi.FileFormatError, match=message):
        lsi.load(tmp_path / "bad.npz")


def test_a_flipped_byte_is_caught_or_harmless(tmp_path):
    content, good = FIXTURE.read_bytes(), everything(lsi.load(FIXTURE))
    for position in np.random.default_rng(0).integers(len(content), size=60):
        spoiled = bytearray(content)
        spoiled[position] ^= 0xFF
        (tmp_path / "bad").write_bytes(spoiled)
        try:
            loaded = everything(lsi.load(tmp_path / "bad"))
        except lsi.FileFormatError:
            continue
        assert all(G.is_close(loaded[name], rtol=0) for name, G in good.items())


def test_a_failed_save_keeps_the_old_file(chain_design, tmp_path, monkeypatch):
    def full_disk(*args, **kwargs):
        raise OSError("no space left")

    (tmp_path / "design").write_text("old")
    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="no space"):
        lsi.save(chain_design, tmp_path / "design")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
