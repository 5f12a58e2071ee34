import pytest

import lsi
from tests.export.test_container import rewritten
from tests.oracles import gains
from tests.reference import DATA
from tests.synthesis.convex.test_own_goals import REQUEST, SL, RowSums

GOALS = {"objective": lsi.H2() + 0.1 * lsi.L1([1]), "constraints": [lsi.DiskMargin() >= 0.6]}
FIXTURE = DATA / "goals_v2.lsi"


def again(result, tmp_path):
    lsi.save(result, tmp_path / "file")
    return lsi.load(tmp_path / "file")


def test_a_file_with_goals_still_opens(tmp_path):
    for design in (lsi.load(FIXTURE), again(lsi.load(FIXTURE), tmp_path)):
        assert design.request == REQUEST | GOALS
        assert design.value == pytest.approx(GOALS["objective"].of(design.verify()))
        assert 0.999 * design.value < design.lower_bound < design.value


def test_a_saved_controller_keeps_its_constraints(tmp_path):
    controller = again(lsi.load(FIXTURE).controller, tmp_path)
    assert gains.disk_margin(SL.plant, controller.reduce(max_loss=1)) >= 0.6


def test_a_tuned_result_keeps_its_goals(tmp_path):
    tuned = lsi.tune(lsi.plants.HeatRod(), communication_extent=0, order=0, **GOALS)
    loaded = again(tuned, tmp_path)
    assert (loaded.request, loaded.value, repr(loaded)) == (tuned.request, tuned.value, repr(tuned))


def test_an_own_goal_is_kept_by_name(tmp_path):
    design = SL.synthesize(**REQUEST, objective=RowSums())
    loaded = again(design, tmp_path)
    assert repr(loaded) == repr(design)
    with pytest.raises(ValueError, match="only by name"):
        loaded.controller.reduce(0.01)


@pytest.mark.parametrize(
    "change",
    [
        {"value": 1.0},
        {"lower_bound": 9.0},
        lambda manifest: manifest.pop("value"),
        lambda manifest: manifest["request"]["objective"].update(kind="H3"),
        lambda manifest: manifest["request"]["constraints"][0].update(at_least=-1),
    ],
)
def test_inconsistent_goals(tmp_path, change):
    rewritten(tmp_path / "bad", change, FIXTURE)
    with pytest.raises(lsi.FileFormatError):
        lsi.load(tmp_path / "bad")
