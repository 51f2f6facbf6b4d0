"""How much work a window's fit does at each effort."""

from typing import NamedTuple

from spatial_core.problem import Effort

# Up to this many vertices times days, half the samples show enough, and solves are cheap.
_SMALL_VERTEX_DAYS = 400_000


class SolveSchedule(NamedTuple):
    """How much work each stage does at one effort."""

    samples: int
    most_newton_steps: int
    amplitude_rounds: int
    solves: int  # Each gives `LANES` draws, like each coarse round.
    coarse_rounds: int
    sample_size: float  # As a share of the usual,
    update_size: float  # and the share of that with which earlier parameters are updated.
    # The log likelihood for each reading that the parameters may leave ungained, when estimated
    # afresh and when updated. What an update leaves is mostly in single days' SDs, which the
    # amplitudes' rounds refit, and the next window takes up the rest.
    slack: float
    update_slack: float


PREVIEW = SolveSchedule(
    2, 10, 1, 1, 6, sample_size=0.25, update_size=1, slack=0.003, update_slack=0.003
)
_SCHEDULES = {
    "quick": PREVIEW,
    "standard": SolveSchedule(
        4, 14, 2, 3, 16, sample_size=1, update_size=0.5, slack=0, update_slack=0.003
    ),
    "thorough": SolveSchedule(
        12, 25, 3, 8, 48, sample_size=1, update_size=1, slack=0, update_slack=0
    ),
}


def schedule_for(effort: Effort, vertex_days: float) -> SolveSchedule:
    schedule = _SCHEDULES[effort]
    if vertex_days > _SMALL_VERTEX_DAYS:
        return schedule
    return schedule._replace(
        samples=max(schedule.samples // 2, 2),
        solves=2 * schedule.solves,
        coarse_rounds=2 * schedule.coarse_rounds,
    )
