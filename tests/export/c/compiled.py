"""Build the generated C, and step it from Python."""

import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

ZIG = [sys.executable, "-m", "ziglang"]
STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
_SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def run(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
    assert not done.returncode, done.stderr
    return done.stdout


@cache
def compiler():
    """The system's with both sanitizers, or else Zig's, which traps undefined behaviour."""
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder, "empty.c")).write_text("int main(void) { return 0; }\n")
        for found in filter(None, map(shutil.which, ("gcc", "clang"))):
            commands = (
                [found, *_SANITIZERS, source, "-o", program := Path(folder, "empty")],
                [program],
            )
            if not any(
                subprocess.run(own, capture_output=True, check=False).returncode for own in commands
            ):
                return [found, *_SANITIZERS]
    return [*ZIG, "cc", "-fsanitize=undefined"]


def built(folder):
    harness, program = Path(__file__).with_name("harness.c"), folder / "harness"
    run(
        *compiler(),
        "-std=c99",
        "-O1",
        *STRICT,
        f"-I{folder}",
        harness,
        folder / "law.c",
        "-o",
        program,
    )
    return program


class Compiled:
    """With a `delay`, which may be 0, it runs site by site."""

    def __init__(self, program, outputs, links, delay=None):
        command = [program] if delay is None else [program, str(delay)]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._outputs, self._links = outputs, links

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.communicate()
        assert self._process.returncode == 0

    def step(self, y, reference=0.0, manual=None, arrivals=1.0):
        parts = [manual is not None], y, np.broadcast_to(reference, np.shape(y))
        parts += (
            np.broadcast_to(manual or 0.0, self._outputs),
            np.broadcast_to(arrivals, self._links),
        )
        self._process.stdin.write(
            np.concatenate([np.ravel(own) for own in parts], dtype=float).tobytes()
        )
        self._process.stdin.flush()
        return np.frombuffer(self._process.stdout.read(8 * self._outputs))
