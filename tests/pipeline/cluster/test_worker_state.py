"""Stuck or busy? The tests set the clock, and patience is a minute."""

import pytest

from pipeline._cluster.health.worker_state import Fault, WorkerState


def fault_after(seconds, *, status="running", counts=(), beats=True, owes_answer=False, tasks=lambda now: ["a"]):
    vitals = WorkerState(60, 0)
    for now in range(0, seconds, 2):
        report = {"status": status, "last_seen": now if beats else 0, "metrics": {"task_counts": dict(counts)}}
        vitals.observe(now, report, tasks(now), owes_answer=owes_answer)
    return vitals.fault


@pytest.mark.parametrize(
    "symptoms",
    [
        {},
        {"counts": {"executing": 1}},
        {"counts": {"executing": 1}, "status": "paused"},
        {"counts": {"executing": 1, "flight": 1}},
        {"counts": {"flight": 1}, "tasks": lambda now: [now]},
    ],
    ids=["idle", "a long batch", "a long batch that needs much memory", "fetching ahead", "many short batches"],
)
def test_a_healthy_worker_is_never_suspected(symptoms):
    assert fault_after(10 * 3600, **symptoms) is None


@pytest.mark.parametrize(
    ("symptoms", "seconds", "fault"),
    [
        ({"status": "paused"}, 60, Fault.PAUSED),
        ({"owes_answer": True, "counts": {"executing": 1}}, 60, Fault.UNREACHABLE),
        ({"counts": {"missing": 1}}, 120, Fault.CANNOT_FETCH),
        ({"owes_answer": True, "beats": False}, 300, Fault.SILENT),
    ],
)
def test_a_symptom_that_lasts_is_a_fault(symptoms, seconds, fault):
    assert fault_after(seconds - 5, **symptoms) is None
    assert fault_after(seconds + 5, **symptoms) is fault
