"""The memory guard, against sums worked out beforehand."""

import re

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from spatial_core import InputError
from spatial_core.cluster.memory import GIB, PROCESS_BYTES, USABLE_SHARE_OF_LIMIT, Demand, Memory


def test_workers_count_against_the_driver_only_on_its_machine():
    demand = Demand(3 * GIB, 4 * GIB, fixed=GIB)
    assert Memory(10 * GIB, 0, shared=False).capacity(demand) == 3
    assert Memory(10 * GIB, 0, 2 * GIB, shared=False).capacity(demand) == 0.5
    assert Memory(8 * GIB, 0).capacity(demand) == 1
    assert Memory(9 * GIB, 2).spare_on_workers(demand) == GIB - 2 * PROCESS_BYTES


def test_a_refusal_names_the_job_the_sizes_and_the_remedy():
    with pytest.raises(InputError) as refusal:
        Memory(4 * GIB, 0, GIB).require(Demand(3 * GIB, 2 * GIB, GIB), "This map", "Use less.")
    assert str(refusal.value) == (
        "This map would not fit in memory, needing 4 GiB on this machine, which has 4.0, and 2 "
        "more on the workers, which may use 1.0. Use less."
    )


@given(*[st.floats(1e6, 1e11)] * 2, st.integers(0, 4), st.booleans())
def test_the_capacity_is_where_refusals_begin(driver, workers, processes, shared):
    memory = Memory(16 * GIB, processes, 8 * GIB, shared)
    most = memory.capacity(Demand(driver, workers))
    memory.require(Demand(0.999 * most * driver, 0.999 * most * workers), "", "")
    with pytest.raises(InputError):
        memory.require(Demand(1.001 * most * driver, 1.001 * most * workers), "", "")


@given(st.floats(1e8, 1e11), st.integers(1, 40), st.floats(0.1, 16))
def test_both_remedies_for_too_small_workers_work(needed, count, limit):
    def memory(count, limit):
        return Memory(GIB, count, USABLE_SHARE_OF_LIMIT * count * limit * GIB, shared=False)

    demand = Demand(1e6, needed)
    assume(memory(count, limit).capacity(demand) < 1)
    with pytest.raises(InputError, match="memory limit of") as refusal:
        memory(count, limit).require(demand, "This map", "")
    larger, more = re.search(r"limit (\d+)GiB(?:, or have (\d+))?", str(refusal.value)).groups()
    memory(count, int(larger)).require(demand, "", "")
    if limit > 0.5:
        memory(int(more), limit).require(demand, "", "")
