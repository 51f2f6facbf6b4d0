from collections import defaultdict

from spatial_core.cluster import stopwatch
from spatial_core.cluster.stopwatch import seconds_by_stage, stage


def test_a_stage_leaves_out_the_stages_inside_it(monkeypatch):
    monkeypatch.setattr(stopwatch, "_seconds", defaultdict(float))
    monkeypatch.setattr(stopwatch, "perf_counter", iter([0, 1, 3, 4, 8, 10]).__next__)
    with stage("layers"):
        for _ in range(2):
            with stage("fit"):
                pass
    assert seconds_by_stage() == {"layers": 4, "fit": 6}
