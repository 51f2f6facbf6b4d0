"""Every command of every_figure.sh names a benchmark that imports and accepts its arguments."""

import argparse
import importlib
import os
import subprocess
import sys

import pytest

from benchmarks.measure import ROOT


class _Parsed(Exception):
    """Stops a benchmark once it has parsed its arguments, and holds those left over."""


def test_every_command_is_accepted_by_its_benchmark(tmp_path, monkeypatch):
    python = tmp_path / "bin" / "python"
    python.parent.mkdir()
    python.write_text('#!/bin/sh\necho "$@"\n')
    python.chmod(0o755)
    script = ["bash", ROOT / "benchmarks" / "every_figure.sh"]
    printed = subprocess.check_output(script, env=os.environ | {"VENV": str(tmp_path)}, text=True)
    parse = argparse.ArgumentParser.parse_known_args

    def parse_and_stop(*arguments):
        raise _Parsed(*parse(*arguments)[1])

    monkeypatch.setattr(argparse.ArgumentParser, "parse_known_args", parse_and_stop)
    left_over = set()
    for _, module, *arguments in map(str.split, printed.splitlines()):
        monkeypatch.setattr(sys, "argv", [module, *arguments])
        with pytest.raises(_Parsed) as parsed:
            importlib.import_module(module).main()
        if parsed.value.args:
            left_over.add((module, *parsed.value.args))
    assert left_over == {  # These go to `fill`.
        ("benchmarks.cloud_leaks", "--effort", "quick"),
        ("benchmarks.cases", "--effort", "quick"),
        ("benchmarks.cases", "--workers", "2"),
        ("benchmarks.panels", "--draws", "96"),
    }
