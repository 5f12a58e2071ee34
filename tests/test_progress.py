import io
import sys
import threading
from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import lsi
from lsi._base.reporting import progress_bar, waiting_clock
from lsi._base.resources import one_thread


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.drawn = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        self.drawn.set()
        return super().write(text)


@pytest.fixture
def terminal(monkeypatch):
    def attach():
        monkeypatch.setattr("lsi._base.reporting._QUIET_SECONDS", 1e-4)
        monkeypatch.setattr(sys, "stderr", Terminal())
        return sys.stderr

    return attach


def test_only_the_outermost_call_shows_a_clock(terminal):
    screen = terminal()
    with waiting_clock("outer"), waiting_clock("inner"):
        assert screen.drawn.wait(30)
    assert "outer: 00:0" in screen.getvalue()
    assert "inner" not in screen.getvalue()


def test_progress_false_silences_inner_calls(terminal):
    screen = terminal()
    lsi.SLParameterization(lsi.plants.Wave()).synthesize(
        extent=2, horizon=6, objective=lsi.L1(), progress=False
    )
    assert not screen.getvalue()


def test_an_interrupt_leaves_no_thread_and_no_limit(terminal):
    def limits():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    def work():
        with progress_bar(3, True, "work"), one_thread():
            with one_thread():
                pass
            assert min(limits()) == 1
            raise KeyboardInterrupt

    terminal()
    with threadpool_limits(2):
        before = limits()
        with pytest.raises(KeyboardInterrupt):
            work()
        assert limits() == before
    assert "work" not in [thread.name for thread in threading.enumerate()]


def test_stderr_may_be_any_writer_or_closed(monkeypatch):
    (closed := io.StringIO()).close()
    for stream in (SimpleNamespace(write=len, flush=list), closed, None):
        monkeypatch.setattr(sys, "stderr", stream)
        assert lsi.verify(lsi.plants.HeatRod(), lsi.Controller(D=-0.5)).stable


def test_tqdm_disable_is_honoured(terminal, monkeypatch):
    screen = terminal()
    monkeypatch.setenv("TQDM_DISABLE", "1")
    with progress_bar(3, True, "work"):
        assert "work" not in [thread.name for thread in threading.enumerate()]
    assert not screen.getvalue()
