"""The deployment examples parse, and publish nothing beyond localhost."""

import ast
from pathlib import Path

import yaml

INFRA = Path(__file__).parents[1] / "infra"


def test_compose_publishes_only_prefects_pages_on_loopback():
    services = yaml.safe_load((INFRA / "compose.yaml").read_text())["services"]
    ports = [port for service in services.values() for port in service.get("ports", [])]
    assert ports == ["127.0.0.1:4200:4200"]
    assert all(set(each.get("depends_on", [])) <= set(services) for each in services.values())


def test_the_kubernetes_service_stays_inside_the_cluster():
    cluster = yaml.safe_load((INFRA / "dask-kubernetes.yaml").read_text())
    service = cluster["spec"]["scheduler"]["service"]
    assert service["type"] == "ClusterIP"
    assert service["selector"]["dask.org/cluster-name"] == cluster["metadata"]["name"]


def test_a_kubernetes_worker_may_use_all_its_pods_memory():
    cluster = yaml.safe_load((INFRA / "dask-kubernetes.yaml").read_text())
    (worker,) = cluster["spec"]["worker"]["spec"]["containers"]
    assert f"--memory-limit={worker['resources']['limits']['memory']}B" in worker["args"]


def test_the_slurm_example_listens_on_loopback_unless_told():
    assert "'--interface', default='lo'" in ast.unparse(ast.parse((INFRA / "slurm.py").read_text()))
