"""The deployment examples give commands that their programs accept, and publish only on loopback.

Commands go to the real programs' parsers. Slurm and the package manager are stand-in scripts.
"""

import inspect
import json
import os
import shlex
import shutil
import subprocess
import sys
import tomllib
from importlib import import_module, metadata
from pathlib import Path
from urllib.parse import urlsplit

import pytest
import typer
import yaml
from dask.utils import parse_bytes
from packaging.requirements import Requirement
from spatial_core.flows.cli import main
from spatial_core.flows.cli.commands import app

ROOT = Path(__file__).parents[1]
INFRA = ROOT / "infra"


def parse_command(words):
    """Return the options that a program's own parser makes of a command, without running it."""
    program, name, *arguments = words
    if program == "prefect":
        from prefect.cli._app import _app

        return _app.parse_args([name, *arguments], exit_on_error=False)[1].arguments
    if program == "dask":
        command = metadata.entry_points(group="dask_cli")[name].load()
    else:
        assert program == "spatial-core"
        command = typer.main.get_command(app).commands[name]
    return command.make_context(name, arguments).params


def write_program(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


@pytest.mark.parametrize(
    "command", ["dask worker x", "prefect server start", "spatial-core serve x"]
)
def test_the_parsers_refuse_an_unknown_option(command):
    with pytest.raises(Exception, match="--no-such-option"):
        parse_command([*command.split(), "--no-such-option"])


# Dockerfile


def docker_instructions(keyword):
    lines = (INFRA / "Dockerfile").read_text().replace("\\\n", " ").splitlines()
    return [line.partition(" ")[2] for line in lines if line.startswith(f"{keyword} ")]


def test_the_image_installs_extras_that_exist_with_options_that_pip_knows():
    steps = [shlex.split(step) for run in docker_instructions("RUN") for step in run.split("&&")]
    ((_, *arguments),) = (step for step in steps if step[0].endswith("/pip"))
    # pip reads options in order, so it reaches --help only if it knows all the others.
    subprocess.run([sys.executable, "-m", "pip", *arguments, "--help"], check=True)
    constraints = Path(arguments[arguments.index("-c") + 1]).relative_to("/source")
    assert f"!{constraints}" in (ROOT / ".dockerignore").read_text().splitlines()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert Requirement(arguments[-1].lstrip("/")).extras <= set(project["optional-dependencies"])


def test_the_image_can_build_pyhdf_and_load_it():
    building, running = (run.split() for run in docker_instructions("RUN") if "apt-get" in run)
    assert "libhdf4-dev" in building and "libhdf4-0" in running


def test_the_images_user_may_write_where_prefect_unpacks_its_pages():
    settings = dict(pair.split("=") for env in docker_instructions("ENV") for pair in env.split())
    assert Path(settings["PREFECT_UI_STATIC_DIRECTORY"]).parent == Path("/tmp")


def test_the_images_default_command_runs(capsys):
    ((program, *arguments),) = map(json.loads, docker_instructions("CMD"))
    with pytest.raises(SystemExit) as stopped:
        main(arguments)
    assert stopped.value.code == 0
    assert f"Usage: {program}" in capsys.readouterr().out


# Docker Compose


@pytest.fixture(scope="module")
def services():
    return yaml.safe_load((INFRA / "compose.yaml").read_text())["services"]


def service_options(service):
    command = service["command"]
    return parse_command(shlex.split(command) if isinstance(command, str) else command)


def test_compose_publishes_only_prefects_pages_on_loopback(services):
    ports = [port for service in services.values() for port in service.get("ports", [])]
    assert ports == ["127.0.0.1:4200:4200"]
    assert all(set(each.get("depends_on", [])) <= set(services) for each in services.values())


def test_composes_commands_parse_and_share_one_scheduler_and_archive(services):
    options = {name: service_options(each) for name, each in services.items() if "command" in each}
    worker, nightly = options["dask-worker"], options["nightly"]
    assert options["prefect"]["host"] == "0.0.0.0"  # Other containers must reach it.
    assert options["dask-scheduler"]["port"] is None  # Dask's default is 8786.
    assert worker["scheduler"] == nightly["scheduler"] == "tcp://dask-scheduler:8786"
    assert worker["nthreads"] == 1
    assert f"archive:{nightly['root']}" in services["nightly"]["volumes"]
    assert f"archive:{nightly['root']}" in services["dask-worker"]["volumes"]


def test_prefect_knows_every_setting_that_compose_and_the_image_give_it(services):
    from prefect.settings import Settings
    from prefect.settings.legacy import _get_valid_setting_names

    names = {name for service in services.values() for name in service.get("environment", {})}
    names |= {pair.partition("=")[0] for env in docker_instructions("ENV") for pair in env.split()}
    settings = {name for name in names if name.startswith("PREFECT_")}
    assert settings and settings <= _get_valid_setting_names(Settings)


# Kubernetes


@pytest.fixture(scope="module")
def cluster():
    return yaml.safe_load((INFRA / "dask-kubernetes.yaml").read_text())


def test_the_kubernetes_service_leads_to_the_scheduler_and_stays_inside_the_cluster(cluster):
    service = cluster["spec"]["scheduler"]["service"]
    assert service["type"] == "ClusterIP"
    assert service["selector"]["dask.org/cluster-name"] == cluster["metadata"]["name"]
    (scheduler,) = cluster["spec"]["scheduler"]["spec"]["containers"]
    ports = {port["name"]: port["containerPort"] for port in scheduler["ports"]}
    assert {port["targetPort"] for port in service["ports"]} == set(ports)
    assert parse_command(scheduler["args"])["dashboard_address"] == f":{ports['http-dashboard']}"


def test_a_kubernetes_worker_has_one_thread_and_all_its_pods_memory(cluster):
    (worker,) = cluster["spec"]["worker"]["spec"]["containers"]
    options = parse_command(worker["args"])
    assert options["scheduler"] is None  # Dask would take a misspelt option for the address.
    assert options["nthreads"] == 1
    assert parse_bytes(options["memory_limit"]) == parse_bytes(
        worker["resources"]["limits"]["memory"]
    )


# Prefect


def test_the_prefect_deployment_names_a_flow_that_takes_its_parameters():
    from prefect.client.schemas.schedules import CronSchedule

    config = yaml.safe_load((INFRA / "prefect.yaml").read_text())
    (deployment,) = config["deployments"]
    module, _, name = deployment["entrypoint"].rpartition(".")
    flow = getattr(import_module(module), name)
    # `scheduler` is the parameter that the file offers in a comment.
    parameters = deployment["parameters"] | {"scheduler": "tcp://dask-scheduler:8786"}
    inspect.signature(flow.fn).bind(**parameters)
    assert flow.validate_parameters(parameters).items() >= parameters.items()
    assert [CronSchedule(**each).timezone for each in deployment["schedules"]] == ["UTC"]


# Slurm

# slurm.py finds `spatial-core` beside the interpreter, so that is said to be among the stand-ins.
_RUN_SLURM = """
import runpy, sys
_, sys.executable, *sys.argv = sys.argv
main = runpy.run_path(sys.argv[0])["main"]
main.__globals__["_POLL_SECONDS"] = 0.2
main()
"""
_WAIT_FOR_TWO_JOBS = """
echo "$@" > command
for _ in $(seq 300); do [ "$(ls job-* 2>/dev/null | wc -l)" = 2 ] && break; sleep 0.1; done
exit 3
"""


_SUBMIT = 'cp "$1" part-$$; mv part-$$ job-$$; echo "Submitted batch job $$"'
_ALL_IN_QUEUE = "ls | sed -n s/^job-//p"


def run_on_slurm(folder, arguments, sbatch=_SUBMIT, squeue=_ALL_IN_QUEUE):
    write_program(folder / "sbatch", sbatch)
    write_program(folder / "squeue", squeue)
    write_program(folder / "scancel", 'echo "job-$1" >> cancelled')
    path = f"{folder}{os.pathsep}{os.defpath}"
    return subprocess.run(
        [sys.executable, "-c", _RUN_SLURM, folder / "python", INFRA / "slurm.py", *arguments],
        cwd=folder,
        env=os.environ | {"PATH": path, "DASK_CONFIG": str(folder / "dask")},
        capture_output=True,
        text=True,
        timeout=120,
    )


def test_slurm_submits_an_ended_job_again_and_gives_up_if_no_worker_ever_joins(tmp_path):
    write_program(tmp_path / "spatial-core", "exec sleep 100")
    ended = run_on_slurm(tmp_path, ["--", "run"], squeue="true")
    assert ended.returncode == 1 and "before any worker joins" in ended.stderr
    assert len(list(tmp_path.glob("job-*"))) >= 3


def test_slurm_says_why_a_job_is_refused_and_runs_nothing(tmp_path):
    write_program(tmp_path / "spatial-core", "touch ran")
    ended = run_on_slurm(tmp_path, ["--", "run"], sbatch="echo Invalid account >&2; exit 1")
    assert ended.returncode == 1 and "Invalid account" in ended.stderr
    assert not (tmp_path / "ran").exists()


def test_slurm_submits_workers_on_loopback_runs_the_command_and_cancels_them(tmp_path):
    write_program(tmp_path / "spatial-core", _WAIT_FOR_TWO_JOBS)
    arguments = ["--jobs", "2", "--queue", "short", "--account", "ocean", "--memory", "16GiB"]
    arguments += ["--time", "00:30:00", "--", "run", "sst.yaml", "--root", "archive"]
    assert run_on_slurm(tmp_path, arguments).returncode == 3
    run = parse_command(["spatial-core", *(tmp_path / "command").read_text().split()])
    assert (run["recipe"], run["root"], run["worker_wait"]) == ("sst.yaml", "archive", 720)
    assert urlsplit(run["scheduler"]).hostname == "127.0.0.1"

    jobs = sorted(tmp_path.glob("job-*"))
    assert len(jobs) == 2
    assert set((tmp_path / "cancelled").read_text().split()) == {job.name for job in jobs}
    *prologue, last = jobs[0].read_text().strip().splitlines()
    directives = {
        f"#SBATCH {each}" for each in ("-p short", "-A ocean", "--mem=16G", "-t 00:30:00")
    }
    assert {*directives, "export OMP_THREAD_LIMIT=1"} <= set(prologue)
    _, _, module, *arguments = shlex.split(last)
    worker = import_module(module).main.make_context("worker", arguments).params
    assert worker["scheduler"] == run["scheduler"]
    assert (worker["nthreads"], worker["n_workers"], worker["interface"]) == (1, "8", "lo")


# System packages


@pytest.fixture
def install(tmp_path):
    """Run install-system-packages.sh with only stand-ins on its path.

    It returns the finished process, and the calls of `sudo` and `apt-get`.
    """
    calls = tmp_path / "calls"
    calls.touch()
    (tmp_path / "env").symlink_to(shutil.which("env"))
    write_program(tmp_path / "apt-get", f'echo "apt-get $*" >> "{calls}"')
    write_program(tmp_path / "uname", 'echo "$MACHINE"')
    write_program(tmp_path / "sudo", f'echo sudo >> "{calls}"; exec "$@"')
    write_program(
        tmp_path / "dpkg-query", 'case " $MISSING " in *" $3 "*) exit 1;; esac; printf installed'
    )

    def run(*packages, missing="", user_id=0, python=sys.executable, machine="x86_64"):
        # Bash takes EUID from the environment if it is there.
        variables = {"PATH": tmp_path, "PYTHON": python, "MISSING": missing, "EUID": str(user_id)}
        variables["MACHINE"] = machine
        command = [shutil.which("bash"), INFRA / "install-system-packages.sh", *packages]
        ended = subprocess.run(command, env=variables, capture_output=True, text=True)
        return ended, calls.read_text().splitlines()

    return run


def test_nothing_is_installed_if_nothing_is_missing(install):
    ended, calls = install()
    assert (ended.returncode, calls) == (0, [])


@pytest.mark.parametrize(("user_id", "prefix"), [(0, []), (1000, ["sudo"])])
def test_only_missing_packages_are_installed_and_root_needs_no_sudo(install, user_id, prefix):
    ended, calls = install("chromium", missing="libsuitesparse-dev chromium", user_id=user_id)
    installing = "apt-get install -y -qq --no-install-recommends libsuitesparse-dev chromium"
    assert (ended.returncode, calls) == (0, [*prefix, "apt-get update -qq", *prefix, installing])


@pytest.mark.parametrize(
    ("machine", "missing", "installs"),
    [
        ("aarch64", "libhdf4-dev libhdf4-alt-dev", True),
        ("aarch64", "libhdf4-dev", False),
        ("x86_64", "libhdf4-dev libhdf4-alt-dev", False),
    ],
)
def test_hdf4s_headers_are_installed_where_pyhdf_must_be_built(install, machine, missing, installs):
    ended, calls = install(missing=missing, machine=machine)
    assert ended.returncode == 0
    assert [call.split()[-1] for call in calls[1:]] == ["libhdf4-dev"] * installs


def test_a_user_without_sudo_is_told_what_to_ask_for(install, tmp_path):
    (tmp_path / "sudo").unlink()
    ended, calls = install(missing="python3-dev", user_id=1000)
    assert (ended.returncode, calls) == (1, [])
    assert "Ask an administrator to run: apt-get install python3-dev\n" in ended.stderr


def test_a_system_without_apt_is_sent_to_the_manual(install, tmp_path):
    (tmp_path / "apt-get").unlink()
    ended, _ = install(missing="python3-dev")
    assert ended.returncode == 0 and "docs/install.md" in ended.stderr


def test_an_old_python_is_refused_before_anything_is_installed(install, tmp_path):
    write_program(tmp_path / "old", '[ "$1" = -V ] && echo Python 3.10.12')
    ended, calls = install(missing="python3-dev", python=tmp_path / "old")
    assert (ended.returncode, calls) == (1, [])
    assert "Python 3.10.12" in ended.stderr
