import io
import sys
import threading
import types

import pytest
from known import beam

import torchrel as tr
from torchrel import progress


class Screen(io.StringIO):
    """Standard error, which tells when a line that holds `awaited` has been written."""

    def __init__(self, is_terminal, awaited=""):
        super().__init__()
        self.isatty, self.awaited, self.seen = lambda: is_terminal, awaited, threading.Event()

    def write(self, text):
        if self.awaited in text:
            self.seen.set()
        return super().write(text)


@pytest.fixture
def at_once(monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    for screen in (progress._Screen, progress._Terminal, progress._Notebook):
        monkeypatch.setattr(screen, "interval", 0.002)


def test_a_terminal_shows_the_cost_and_pf_unasked(at_once, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Screen(True, "(target 2.70e-03)"))
    tr.optimize(beam())
    assert screen.seen.is_set() and "cost 9." in screen.getvalue()
    assert screen.getvalue().endswith(" \r")  # it leaves nothing behind


@pytest.mark.parametrize(("is_terminal", "asked"), [(False, None), (True, False)])
def test_a_pipe_and_a_refusal_get_nothing(at_once, monkeypatch, is_terminal, asked):
    monkeypatch.setattr(sys, "stderr", screen := Screen(is_terminal))
    tr.analyze(beam(), progress=asked)
    assert not screen.getvalue()


def test_short_work_shows_nothing(monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 1000)
    monkeypatch.setattr(sys, "stderr", screen := Screen(True))
    tr.analyze(beam())
    assert not screen.getvalue()


def test_a_log_that_asks_gets_lines_and_an_inner_call_shares_them(at_once, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Screen(False, "samples 3 of 10"))
    with progress.reporting(True) as outer, progress.reporting(None) as inner:
        inner("samples", 3, 10)
        assert screen.seen.wait(60) and inner is outer
    assert "\r" not in screen.getvalue()


def test_a_notebook_updates_one_output(at_once, monkeypatch):
    screen, outputs = Screen(False, "Pf 1e-3"), []

    def display(data, raw, display_id):
        outputs.append(data)
        return types.SimpleNamespace(update=lambda data, raw: screen.write(data["text/plain"]))

    ipython = types.SimpleNamespace(
        get_ipython=lambda: types.SimpleNamespace(kernel=object()),
        display=types.SimpleNamespace(display=display),
    )
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    with progress.reporting(None) as report:
        progress.announce(report, "Pf 1e-3")
        assert screen.seen.wait(60)
    assert len(outputs) == 1
