"""Settings and fixtures shared by every test."""

import gc
import os
import signal
import tempfile
import uuid
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from benchmarks.simulated_earthdata import Earthdata

# Set before any test imports Prefect or an AWS client: tests must reach only loopback.
os.environ["DO_NOT_TRACK"] = "1"
os.environ["PREFECT_SERVER_ANALYTICS_ENABLED"] = "false"
os.environ["PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY"] = "false"
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"

# Nor may they find a developer's own Prefect server, through the environment or a profile.
for _name in ("PREFECT_API_URL", "PREFECT_API_KEY", "PREFECT_PROFILE", "PREFECT_PROFILES_PATH"):
    os.environ.pop(_name, None)
_prefect_home = tempfile.TemporaryDirectory(prefix="prefect-home-")
os.environ["PREFECT_HOME"] = _prefect_home.name

# Nor NASA or AWS, nor a developer's login to either. A search that no test set up has no address.
for _name in list(os.environ):
    if _name.startswith(("EARTHDATA_", "SPATIAL_CORE_EARTHDATA_", "AWS_PROFILE", "AWS_SESSION")):
        del os.environ[_name]
os.environ["SPATIAL_CORE_CMR_URL"] = "no-search-in-tests"
for _name in ("NETRC", "AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
    os.environ[_name] = str(Path(_prefect_home.name, "absent"))

# A shell's background job ignores Ctrl-C, and so would the commands that tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")

_DEFAULT_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_collection_finish():
    """Spare the garbage collector from walking the imported libraries again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def _drawn_quicklooks():
    return []


@pytest.fixture
def one_quicklook(_drawn_quicklooks, monkeypatch):
    """Every product gets the first one's picture, since drawing is most of a tiny one's cost."""
    from spatial_core.products.archive import publishing, quicklook

    def draw_once(product, path):
        if not _drawn_quicklooks:
            quicklook.draw_quicklook(product, path)
            _drawn_quicklooks.append(path.read_bytes())
        path.write_bytes(_drawn_quicklooks[0])

    monkeypatch.setattr(publishing, "draw_quicklook", draw_once)


@pytest.fixture(scope="session")
def data_dir() -> Path:
    """The folder of real granules and benchmark cases, which is kept outside the repository."""
    folder = Path(os.environ.get("SPATIAL_CORE_DATA", _DEFAULT_DATA))
    if not folder.is_dir():
        pytest.skip(f"no real data at {folder}; set SPATIAL_CORE_DATA to the data folder")
    return folder


@pytest.fixture
def earthdata(monkeypatch):
    """A simulated CMR and archive on loopback, with retries that do not wait."""
    from spatial_core.ingest.discovery import retries

    monkeypatch.setattr(retries, "FIRST_WAIT_SECONDS", 0.0)
    with Earthdata() as servers:
        for name, value in servers.environment.items():
            monkeypatch.setenv(name, value)
        yield servers


@pytest.fixture(scope="session")
def _s3():
    import boto3
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    address = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    with pytest.MonkeyPatch.context() as patch:
        for name in ("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"):
            patch.setenv(name, address)
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            patch.setenv(name, "simulated")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        yield boto3.client("s3", endpoint_url=address)
    server.stop()


@pytest.fixture
def bucket(_s3):
    """The URL of an empty bucket on a moto server on loopback."""
    name = uuid.uuid4().hex
    _s3.create_bucket(Bucket=name)
    return f"s3://{name}"
