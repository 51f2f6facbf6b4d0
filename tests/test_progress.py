import sys
from types import SimpleNamespace

from numba.core import event

from spatial_core import progress
from spatial_core.linalg import compilation


def test_a_log_gets_occasional_lines_with_the_time_left(capsys, monkeypatch):
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    with progress.progress_display() as report:
        steps = (1, 0.01), (10, 0.05), (11, 0.06), (40, 0.2), (70, 0.65), (99, 0.999), (130, 1.0)
        for now, share in steps:
            clock.now = now
            report("sampling", share)
    assert capsys.readouterr().err.splitlines() == [
        "sampling: 5%",
        "sampling: 20%, about 3 min left",
        "sampling: 65%, about 40 s left",
        "sampling: 99%",
    ]


def test_a_terminal_gets_a_bar_whose_label_is_not_markup(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with progress.progress_display() as report:
        report("[/bold]", 0.5)
    shown = capsys.readouterr().err
    assert "[/bold]" in shown
    assert "50%" in shown


def test_compiling_is_explained_once_and_left_out_of_the_pace(capsys, monkeypatch):
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(compilation, "monotonic", lambda: clock.now)
    progress._explain_compilation.cache_clear()
    with progress.progress_display() as report:
        report("sampling", 0.05)
        for _ in range(2):
            with event.trigger_event("numba:compile"), event.trigger_event("numba:compile"):
                clock.now += 30
        clock.now += 2
        report("sampling", 0.1)
    assert capsys.readouterr().err.splitlines() == [
        "Compiling numerical code for this machine. Later runs will not need to.",
        "sampling: 10%, about 20 s left",
    ]


def test_a_resumed_fit_is_forecast_from_where_it_resumed():
    clock = SimpleNamespace(now=0)
    left = progress._TimeLeft(lambda: clock.now)
    said = []
    for clock.now, share in (0, 0.0), (2, 0.5), (12, 0.6):
        said.append(left(share))
    assert said == ["", "", "about 40 s left"]
