"""The coastline, from its package and from the cache."""

import importlib.util
import zipfile
from pathlib import Path

import numpy as np
import pytest

from spatial_core.geometry import landmask
from spatial_core.geometry.landmask import COLUMNS, is_land, sea_bits

START, STOP = 1150, 1250  # Across two bands, near 80° N.


@pytest.fixture(scope="module")
def expected():
    folder = Path(importlib.util.find_spec("global_land_mask").origin).parent
    with (
        zipfile.ZipFile(folder / "globe_combined_mask_compressed.npz") as members,
        members.open("mask.npy") as stream,
    ):
        np.lib.format.read_magic(stream)
        np.lib.format.read_array_header_1_0(stream)
        return np.frombuffer(stream.read(STOP * COLUMNS), bool).reshape(STOP, COLUMNS)[START:]


def test_a_second_read_comes_from_the_cache(expected, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    np.testing.assert_array_equal(np.unpackbits(sea_bits(START, STOP), axis=1), expected)
    monkeypatch.delattr(landmask, "_unpack")
    np.testing.assert_array_equal(np.unpackbits(sea_bits(START, STOP), axis=1), expected)
    rows, columns = np.random.default_rng(0).integers(expected.shape, size=(30, 20, 2)).T
    land = is_land((columns + 0.5) / 120 + 180, 90 - (START + rows + 0.5) / 120)
    np.testing.assert_array_equal(land, ~expected[rows, columns])


def test_a_damaged_cache_is_made_again(expected, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    sea_bits(START, STOP)
    whole = {file: file.stat().st_size for file in (tmp_path / "spatial-core").iterdir()}
    cut, altered = whole
    cut.write_bytes(cut.read_bytes()[:100])
    altered.write_bytes(altered.read_bytes()[:300] + b"wrong" + altered.read_bytes()[305:])
    np.testing.assert_array_equal(np.unpackbits(sea_bits(START, STOP), axis=1), expected)
    assert {file: file.stat().st_size for file in whole} == whole


def test_it_needs_no_cache(expected, tmp_path, monkeypatch):
    (tmp_path / "a-file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "a-file"))
    np.testing.assert_array_equal(np.unpackbits(sea_bits(START, STOP), axis=1), expected)
