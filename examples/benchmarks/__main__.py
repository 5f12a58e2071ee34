"""Measure lsi against its baselines, all in one run: python examples/benchmarks"""

import argparse
import os
import platform
import sys
from pathlib import Path

import numpy as np
import scipy

sys.path.append(str(Path(__file__).parents[2]))  # for the reference plants in tests/

from c_code import measure_c
from comparisons import compare_all
from goals import compare_goals
from growth import measure_growth
from links import measure_links
from localized import measure_localized
from machines import measure_machines
from networks import measure_networks
from tuning import compare_tuning
from verification import measure_verification
from waiting import measure_waiting
from whole_path import measure_whole_path

parser = argparse.ArgumentParser(description=__doc__)
size = parser.add_mutually_exclusive_group()
size.add_argument("--full", action="store_true", help="add the FIR baseline that takes minutes")
size.add_argument("--quick", action="store_true", help="tiny sizes, only to see that it runs")
TABLES = {
    "path": measure_whole_path,
    "waiting": measure_waiting,
    "synthesis": lambda quick: compare_all(quick=quick, full=options.full),
    "localized": measure_localized,
    "growth": measure_growth,
    "verify": measure_verification,
    "tuning": compare_tuning,
    "goals": compare_goals,
    "machines": measure_machines,
    "networks": measure_networks,
    "links": measure_links,
    "c": lambda quick: None if quick else measure_c(),
}
parser.add_argument("--only", choices=TABLES, help="run one table")
options = parser.parse_args()

print(
    f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, "
    f"NumPy {np.__version__}, SciPy {scipy.__version__}\n"
)
for name, measure in TABLES.items():
    if options.only in (None, name):
        measure(quick=options.quick)
