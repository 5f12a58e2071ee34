import pickle

import pytest

import lsi


def test_reprs(chain_design):
    for text in (repr(chain_design), chain_design._repr_html_()):
        assert "31.45262102" in text
        assert "R 3, N 3, M 4, L 4" in text
        assert f"order {chain_design.controller.order}" in text


def test_it_pickles_before_its_controller_exists():
    design = pickle.loads(
        pickle.dumps(lsi.IOParameterization(lsi.plants.Wave()).synthesize(extent=2))
    )
    assert design.verify().h2_norm == pytest.approx(2.694319531402)


def test_it_is_immutable(chain_design):
    chain_design.request["extent"] = 9
    assert chain_design.request == {"extent": 4}
    for owner, name in (
        (chain_design, "cost"),
        (chain_design.responses, "R"),
        (chain_design.controller, "A"),
    ):
        with pytest.raises(AttributeError):
            setattr(owner, name, 0)
    with pytest.raises(AttributeError, match="the maps are R, N, M, L"):
        _ = chain_design.responses.Gamma
