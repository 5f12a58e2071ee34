"""The generated C: a step beside SciPy's sparse product, and its size on a Cortex-M4."""

import ctypes
import re
import shutil
import struct
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse
from measure import timed

import lsi
from tests.export.c.compiled import ZIG, run

SHAPE = (40, 40)
STEPS = 2000
LOOP = """#include "law.h"
static law_state state;
void repeat(const law_real *y, law_real *u, int steps)
{
    law_reset(&state);
    while (steps--) law_step(&state, y, u);
}
"""
ONE_SITE = """#include "law.h"
law_site site;
law_real y[LAW_NY], u[LAW_NU], message[LAW_MESSAGE];
volatile int index, link;
void _start(void)
{
    law_site_reset(&site, index);
    for (;;) {
        law_site_send(&site, y, message);
        if (law_neighbour(index, link) >= 0) law_site_receive(&site, link, message);
        law_site_step(&site, y, u);
    }
}
"""


def stable_law():
    """One hop and two states, with every tap in use."""
    rng = np.random.default_rng(0)
    offsets = [(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)]
    T = lsi.SpatialTF({k: 0.1 * rng.standard_normal((3, 3)) for k in offsets})
    return lsi.Controller(T[1:, 1:], T[1:, 0], T[0, 1:], T[0, 0])


def sparse_step(law, kind):
    system = law.to_control(SHAPE)
    matrix = scipy.sparse.csr_array(
        np.block([[system.D, system.C], [system.B, system.A]]).astype(kind)
    )
    vector = np.ones(matrix.shape[1], dtype=kind)
    return timed(lambda: [matrix @ vector for _ in range(STEPS)] and None, 1)[0] / STEPS


def compiled_step(folder, command, kind):
    library = folder / f"{abs(hash((*command, kind)))}.so"
    run(*command, "-shared", "-fPIC", folder / "law.c", folder / "loop.c", "-o", library)
    repeat = ctypes.CDLL(library).repeat
    signals = np.ones((2, *SHAPE), dtype=kind)
    y, u = (own.ctypes.data_as(ctypes.c_void_p) for own in signals)
    return timed(lambda: repeat(y, u, STEPS), 1)[0] / STEPS


def flash_bytes(elf):
    """The sections of a 32-bit ELF file that are loaded and have content."""
    data = elf.read_bytes()
    (table,) = struct.unpack_from("<I", data, 32)
    size, count = struct.unpack_from("<2H", data, 46)
    sections = (struct.unpack_from("<6I", data, table + size * i) for i in range(count))
    return sum(length for _, kind, flags, _, _, length in sections if flags & 2 and kind != 8)


def measure_c():
    law = stable_law()
    compilers = {"zig cc": [*ZIG, "cc"]}
    compilers |= {"gcc": ["gcc"]} if shutil.which("gcc") else {}
    print("\n| precision, compiler | step | sparse product | ratio |\n" + "|---" * 4 + "|")
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).joinpath("loop.c").write_text(LOOP)
        for precision, kind in (("single", np.float32), ("double", np.float64)):
            lsi.export_c(law, folder, precision=precision, sites=SHAPE)
            baseline = sparse_step(law, kind)
            for title, command in compilers.items():
                plain = ["-mcpu=baseline"] * (title != "gcc")
                for flags in (["-O2"], ["-O3"], ["-O3", "-march=native"]):
                    own = compiled_step(folder, command + flags + plain * (len(flags) == 1), kind)
                    cells = f"{1e6 * own:.1f} µs | {1e6 * baseline:.1f} µs | {baseline / own:.1f}"
                    print(f"| {precision}, `{title} {' '.join(flags)}` | {cells} |", flush=True)
        header, source = lsi.export_c(law, folder, sites=SHAPE)
        (main := folder / "site.c").write_text(ONE_SITE)
        target = "-target", "thumb-freestanding-eabihf", "-mcpu=cortex_m4+vfp4d16sp"
        small = "-Os", "-ffreestanding", "-nostdlib", "-ffunction-sections", "-fdata-sections"
        run(*ZIG, "cc", *target, *small, "-Wl,--gc-sections", source, main, "-o", folder / "site")
        ram = re.search(r"One site keeps (\d+) bytes", header.read_text())[1]
        flash = flash_bytes(folder / "site")
        print(f"\nOne site on a Cortex-M4: {flash} bytes of flash, and {ram} of RAM")
