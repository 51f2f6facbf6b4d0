"""Choose the Prefect server: the user's if one is configured, else a private one on loopback."""

import os
import socket
import sqlite3
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from spatial_core.cluster.processes import stop_process, watchdog
from spatial_core.disk_space import require_room, writing_to
from spatial_core.errors import InputError
from spatial_core.scratch import keep_cached, read_cached, scratch_folder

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
# Its database must fit: without room the server fails to start, and Prefect starts it for ever.
_DATABASE_BYTES = 4 << 20


@contextmanager
def prefect_server(embedded: bool = False) -> Iterator[None]:
    """Provide a server. Import flows only inside this block, so that telemetry is off by then."""
    address = _configured_server()
    if address and not embedded:
        _check_reachable(address)
        yield
    else:
        with _embedded_server():
            yield


@contextmanager
def scheduling_server(port: int, folder: Path | None) -> Iterator[str]:
    """Provide a server that runs schedules, as the embedded one does not, and yield its UI's URL.

    A server started here keeps its history in `folder`.
    """
    if address := _configured_server():
        from prefect.settings import get_current_settings

        _check_reachable(address)
        yield get_current_settings().ui_url or address
        return
    from prefect import settings

    _check_free(port)
    _bypass_proxies()
    url = f"http://127.0.0.1:{port}"
    with ExitStack() as stack:
        folder = folder or stack.enter_context(scratch_folder(among_others=True))
        stack.enter_context(writing_to(folder, among_others=True))
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        log = folder / "server.log"
        command = ["-m", "prefect", "server", "start", "--host", "127.0.0.1", "--port", str(port)]
        private = {"PREFECT_HOME": str(folder), "PREFECT_API_URL": f"{url}/api"}
        server = subprocess.Popen(
            [sys.executable, "-P", *command],
            env=os.environ | private | _pages_folder(folder),
            stdin=subprocess.DEVNULL,
            stdout=stack.enter_context(log.open("w")),
            stderr=subprocess.STDOUT,
        )
        stack.callback(stop_process, server)
        stack.enter_context(watchdog(server.pid))
        stack.enter_context(settings.temporary_settings({settings.PREFECT_API_URL: f"{url}/api"}))
        deadline = time.monotonic() + _STARTUP_SECONDS
        while _health_error() is not None:
            if server.poll() is not None or time.monotonic() > deadline:
                output = log.read_text(errors="replace")[-2000:]
                raise RuntimeError(f"The Prefect server did not start. {output}")
            time.sleep(0.5)
        yield url


def _pages_folder(home: Path) -> dict[str, str]:
    """Tell Prefect where to unpack its pages, unless the user has.

    Its default is its own package folder, and where that cannot be written every page is a 404.
    """
    from prefect.settings import get_current_settings

    chosen = get_current_settings().server.ui.static_directory
    return {"PREFECT_UI_STATIC_DIRECTORY": chosen or str(home / "pages")}


def _configured_server() -> str | None:
    for name, value in _QUIET_ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    from prefect.settings import get_current_settings

    return get_current_settings().api.url


def _check_free(port: int) -> None:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except (OSError, OverflowError) as error:
        raise InputError(
            f"Port {port} cannot be used ({error}). Choose another --port, or set PREFECT_API_URL "
            "to use a Prefect server that runs there."
        ) from None


def _bypass_proxies() -> None:
    """Exempt loopback from a site's HTTP proxy, which cannot reach it."""
    direct = os.environ.get("no_proxy", os.environ.get("NO_PROXY", ""))
    os.environ["no_proxy"] = ",".join(filter(None, (direct, "127.0.0.1")))


def _health_error() -> Exception | None:
    from prefect import get_client

    with get_client(sync_client=True) as client:
        return client.api_healthcheck()


def _check_reachable(address: str) -> None:
    if (failure := _health_error()) is not None:
        raise InputError(
            f"The Prefect server at {address} does not answer ({failure}). Start it, or unset "
            "PREFECT_API_URL to use an embedded one."
        )


@contextmanager
def _embedded_server() -> Iterator[None]:
    from prefect import __version__ as prefect_version
    from prefect import settings
    from prefect.events.worker import EventsWorker
    from prefect.server.api.server import SubprocessASGIServer

    _bypass_proxies()
    # Its own database: the user's is not migrated, and simultaneous runs do not lock each other.
    with scratch_folder(among_others=True) as home:
        require_room(home, _DATABASE_BYTES)
        # Building the empty database takes half of the server's start, so it is cached.
        database, cached = home / "prefect.db", f"empty-prefect-{prefect_version}.db"
        if (empty := read_cached(cached)) is not None:
            database.write_bytes(empty)
        private: dict[Any, Any] = {
            settings.PREFECT_SERVER_DATABASE_CONNECTION_URL: f"sqlite+aiosqlite:///{database}",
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
                assert server.server_process is not None
                with (
                    watchdog(server.server_process.pid, home),
                    settings.temporary_settings({settings.PREFECT_API_URL: server.api_url}),
                ):
                    if empty is None:
                        _cache_database(database, cached)
                    try:
                        yield
                    finally:
                        # Left queued, these would be retried at exit against a stopped server.
                        EventsWorker.drain_all()
        finally:
            server.stop()


def _cache_database(database: Path, name: str) -> None:
    copy = database.with_name("copy.db")
    with suppress(sqlite3.Error, OSError):
        with closing(sqlite3.connect(database)) as connection:
            connection.execute("VACUUM INTO ?", [str(copy)])
        keep_cached(name, copy.read_bytes())
    copy.unlink(missing_ok=True)
