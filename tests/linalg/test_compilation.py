"""Numba's cache where nothing but TMPDIR can be written."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import spatial_core
from spatial_core.linalg import compilation

KERNEL = """
import numba
@numba.njit(cache=True)
def double(x):
    return 2 * x
"""
SCRIPT = """
import numba
from spatial_core.kernel import double
print(double(2), len(double.stats.cache_hits))
"""


@pytest.mark.slow
def test_a_read_only_package_with_no_home_compiles_once(tmp_path):
    package = tmp_path / "spatial_core"
    (package / "linalg").mkdir(parents=True)
    for name in ("__init__", "errors", "version", "linalg/__init__", "linalg/compilation"):
        shutil.copy(Path(spatial_core.__file__).parent / f"{name}.py", package / f"{name}.py")
    (package / "kernel.py").write_text(KERNEL)
    # Files in the folders' places, since root can write whatever their modes say.
    for blocked in (package / "__pycache__", package / "linalg/__pycache__", tmp_path / "home"):
        blocked.touch()
    environment = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    command = [sys.executable, "-c", SCRIPT]
    runs = [subprocess.check_output(command, cwd=tmp_path, env=environment) for _ in range(2)]
    assert runs == [b"4 0\n", b"4 1\n"]


def test_a_folder_that_others_can_write_is_not_used(tmp_path, monkeypatch):
    (shared := tmp_path / f"numba-spatial-core-{os.getuid()}").mkdir()
    shared.chmod(0o777)
    with monkeypatch.context() as patch:
        patch.setattr(compilation, "_cache_folders", list)
        patch.setattr(compilation.tempfile, "tempdir", str(tmp_path))
        patch.delitem(sys.modules, "numba", raising=False)
        patch.setenv("NUMBA_CACHE_DIR", "")
        compilation.provide_kernel_cache()
        chosen = Path(os.environ["NUMBA_CACHE_DIR"])
    assert (chosen.parent, chosen.stat().st_mode & 0o777) == (tmp_path, 0o700)
