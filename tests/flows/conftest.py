import shutil
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest
from spatial_core.flows.cli import main

from spatial_core.simulation import Overpass, Sea, write_granule


@pytest.fixture
def command(capsys):
    """Run the command line in this process."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=stopped.value.code, out=out, err=err)

    return run


@pytest.fixture(scope="session")
def _simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    rng = np.random.default_rng(3)
    sea = Sea.around(-62, 38.5, rng)
    for name, day, hour, clouds in (
        ("night", 1, 6, 0.3),
        ("noon", 1, 17, 0.3),
        ("next", 2, 6, 0.3),
        ("overcast", 3, 6, 1.0),
    ):
        overpass = Overpass(datetime(2024, 6, day, hour), 10, (36, 36), 2.5, clouds)
        write_granule(sea, overpass, folder / f"{name}.nc", rng)
    return folder


@pytest.fixture
def granules(_simulated, tmp_path):
    """Small simulated L2P files: night and noon of 1 June, next of the 2nd, overcast of the 3rd."""
    return shutil.copytree(_simulated, tmp_path / "granules")
