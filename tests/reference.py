"""The reference plants and cases of data/cases.json."""

import json
from pathlib import Path

import lsi

DATA = Path(__file__).parent / "data"
_FILE = json.loads((DATA / "cases.json").read_text())
CASES = _FILE["cases"]
PARAMETERIZATIONS = {
    "SL": lsi.SLParameterization,
    "IO": lsi.IOParameterization,
    "NRF": lsi.NRFParameterization,
    "state_feedback": lsi.StateFeedbackParameterization,
}


def plant(name):
    blocks = {key: taps for key, taps in _FILE["plants"][name].items() if key != "about"}
    return lsi.LTSIPlant(
        **{key: {tuple(t["offset"]): t["matrix"] for t in taps} for key, taps in blocks.items()}
    )
