import functools
import json
import operator
import zipfile

import numpy as np
import pytest

import lsi
from tests.designs import design_of, every_kind
from tests.oracles import ring
from tests.reference import DATA, field_plant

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


def rewritten(path, change, source=FIXTURE):
    """A copy whose manifest is updated by a dict, or edited by a function."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            if name == "manifest.json":
                manifest = json.loads(content)
                (change if callable(change) else lambda m: m.update(change))(manifest)
                content = json.dumps(manifest)
            new.writestr(name, content)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: path.write_bytes(FIXTURE.read_bytes()[:5000]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (lambda path: path.write_text("A = [1 2]"), "not an lsi design file"),
        (lambda path: np.savez(path, A=np.eye(2)), "not an lsi design file"),
        (lambda path: rewritten(path, {"version": 5}), "newer format version 5"),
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


def test_format_version_2_still_opens():
    tuned, reduced = lsi.load(DATA / "waves_v2.lsi"), lsi.load(DATA / "reduced_v2.lsi")
    assert tuned.request == {"communication_extent": (-1, 0, 1), "order": 1, "link_delay": 1}
    assert tuned.costs == pytest.approx([ring.cost(P, tuned.controller, 61) for P in tuned.plants])
    assert ring.cost(lsi.plants.SecondOrderChain(), reduced, 41) == pytest.approx(31.452762)
    assert reduced.reduce(0.01).order == 4


def controllers():
    yield lsi.Controller(D=0)
    yield lsi.Controller({(0, 1): 0.5}, [[1, 2]], 1, dt=0.1, state_feedback=True)
    yield design_of("SL", "chain", "extent=4").controller.reduce(0.01)
    yield design_of("state_feedback", "first_order", "extent=2").controller.reduce(order=0)
    yield design_of("SL", "chain", "extent=5, speed=2").controller


def test_any_controller_comes_back_whole(tmp_path):
    for K in controllers():
        lsi.save(K, tmp_path / "K")
        loaded = lsi.load(tmp_path / "K")
        assert all(G.is_close(loaded.blocks[name], rtol=0) for name, G in K.blocks.items())
        for name in ("link_delays", "state_feedback", "dt", "dimension"):
            assert getattr(loaded, name) == getattr(K, name)


def test_a_tuned_result_comes_back_whole(tmp_path):
    for P, request in [
        (field_plant("clocks"), {"order": 1, "link_delay": 2}),
        (lsi.plants.Platoon(gap_weight=0), {"order": 0, "state_feedback": True}),  # with no gap
    ]:
        tuned = lsi.tune(P, communication_extent=1, **request)
        lsi.save(tuned, tmp_path / "tuned")
        loaded = lsi.load(tmp_path / "tuned")
        assert (repr(loaded), loaded.costs) == (repr(tuned), tuned.costs)
        assert loaded.verify() == tuned.verify()


def places(tree, path=()):
    """The path of every key of a manifest."""
    for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
        if isinstance(tree, dict) and path[:1] != ("request",):
            yield (*path, key)
        if isinstance(value, dict | list):
            yield from places(value, (*path, key))


@pytest.mark.parametrize("name", ["chain_v1", "waves_v2", "reduced_v2"])
def test_every_key_is_needed(name, tmp_path):
    with zipfile.ZipFile(source := DATA / f"{name}.lsi") as archive:
        paths = [p for p in places(json.loads(archive.read("manifest.json"))) if "arrays" not in p]
    for *parents, key in [path for path in paths if path[-1] not in ("start", "modes")]:

        def drop(manifest, parents=parents, key=key):
            del functools.reduce(operator.getitem, parents, manifest)[key]

        rewritten(tmp_path / "bad", drop, source)
        with pytest.raises(lsi.FileFormatError):
            lsi.load(tmp_path / "bad")


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("chain_v1", {"memory": 0}),
        ("chain_v1", {"version": 0}),
        ("chain_v1", {"version": 2}),
        ("chain_v1", {"dt": None}),
        ("chain_v1", {"state_feedback": True}),
        ("chain_v1", {"network": True}),
        ("chain_v1", {"cost": "31.45"}),
        ("chain_v1", {"request": {"extent": 3}}),
        ("chain_v1", {"request": {"extent": 4, "horizon": 9}}),
        ("chain_v1", {"request": {}}),
        ("chain_v1", {"link_delays": [[1, 5]]}),
        ("chain_v1", {"link_delays": [[1, 0.5]]}),
        ("chain_v1", lambda m: m["performance"].update(start=3)),
        ("chain_v1", lambda m: m["responses"]["N"].update(start=4)),
        ("chain_v1", lambda m: m["plant"].update(B2=m["controller"]["B"])),
        ("waves_v2", lambda m: m["plants"].pop()),
        ("waves_v2", lambda m: m["plants"][0].update(cost=2.0)),
        ("waves_v2", lambda m: m["request"].update(communication_extent=0)),
        ("waves_v2", lambda m: m["request"].update(order=2)),
        ("waves_v2", lambda m: m["request"].update(link_delay=2)),
        ("waves_v2", {"centralized_cost": 9.0}),
        ("waves_v2", {"dt": 0.3}),
        ("waves_v2", {"kind": "controller"}),
    ],
)
def test_a_manifest_that_contradicts_itself(name, change, tmp_path):
    rewritten(tmp_path / "bad", change, DATA / f"{name}.lsi")
    with pytest.raises(lsi.FileFormatError, match="damaged"):
        lsi.load(tmp_path / "bad")


def test_a_negative_link_delay_of_version_1_counts_as_none(tmp_path):
    rewritten(tmp_path / "old", {"link_delays": [[1, -1]]})
    assert lsi.load(tmp_path / "old").controller.link_delays[1] == 0


def test_offsets_out_of_order_are_damage(tmp_path):
    with zipfile.ZipFile(FIXTURE) as old, zipfile.ZipFile(tmp_path / "bad", "w") as new:
        for name in old.namelist():
            with new.open(name, "w") as member:
                if name == "plant/A/offsets.npy":
                    np.save(member, np.array([[1], [0], [-1]]))
                else:
                    member.write(old.read(name))
    with pytest.raises(lsi.FileFormatError, match="plant/A do not fit"):
        lsi.load(tmp_path / "bad")


def test_a_cost_that_an_earlier_release_got_wrong_is_corrected():
    """The file has a machine with D22 and free ends, under links with a delay."""
    with pytest.warns(UserWarning, match=r"gives the cost .* but it is"):
        tuned = lsi.load(DATA / "folded_v3.lsi")
    assert tuned.cost == tuned.verify().h2_norm
