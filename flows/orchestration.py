"""Choose the Prefect server: the user's if one is configured, else a private one on loopback."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from spatial_core.errors import InputError

# Prefect reads these when it is imported. A user's own values win.
_QUIET_ENVIRONMENT = {
    "DO_NOT_TRACK": "1",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    # Only the console: a configured server still receives the run's logs.
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
}
# Prefect's 20 s is too short on a busy machine or a network file system.
_STARTUP_SECONDS = 180


@contextmanager
def prefect_server(embedded: bool = False) -> Iterator[None]:
    """Flows must be imported inside this block, so that telemetry is off by then."""
    for name, value in _QUIET_ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    from prefect.settings import get_current_settings

    address = get_current_settings().api.url
    if address and not embedded:
        _check_reachable(address)
        yield
    else:
        with _embedded_server():
            yield


def _check_reachable(address: str) -> None:
    from prefect import get_client

    with get_client(sync_client=True) as client:
        failure = client.api_healthcheck()
    if failure is not None:
        raise InputError(
            f"The Prefect server at {address} does not answer ({failure}). Start it, or unset "
            "PREFECT_API_URL to use an embedded one."
        )


@contextmanager
def _embedded_server() -> Iterator[None]:
    from prefect import settings
    from prefect.events.worker import EventsWorker
    from prefect.server.api.server import SubprocessASGIServer

    # A site's HTTP proxy cannot reach our loopback.
    direct = os.environ.get("no_proxy", os.environ.get("NO_PROXY", ""))
    os.environ["no_proxy"] = ",".join(filter(None, (direct, "127.0.0.1")))

    # Its own database: the user's is not migrated, and simultaneous runs do not lock each other.
    with tempfile.TemporaryDirectory(prefix="spatial-core-prefect-") as home:
        private: dict[Any, Any] = {
            settings.PREFECT_SERVER_DATABASE_CONNECTION_URL: (
                f"sqlite+aiosqlite:///{Path(home, 'prefect.db')}"
            ),
            settings.PREFECT_API_KEY: None,
            settings.PREFECT_SERVER_REGISTER_BLOCKS_ON_START: False,
            settings.PREFECT_SERVER_ANALYTICS_ENABLED: False,
            settings.PREFECT_SERVER_LOGGING_LEVEL: "CRITICAL",
            settings.PREFECT_LOGGING_TO_API_ENABLED: False,
        }
        server = SubprocessASGIServer()
        try:
            with settings.temporary_settings(private):
                server.start(timeout=_STARTUP_SECONDS)
                with settings.temporary_settings({settings.PREFECT_API_URL: server.api_url}):
                    try:
                        yield
                    finally:
                        # Left queued, these would be retried at exit against a stopped server.
                        EventsWorker.drain_all()
        finally:
            server.stop()
