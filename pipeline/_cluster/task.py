"""A task on a cluster, which can be taken away from a worker that is stuck.

The worker itself is left alone, since it may be someone else's. The task is submitted again, for the others only.
"""

import uuid
from collections.abc import Callable, Collection, Sequence
from typing import Any

import cloudpickle
from distributed import Client, Future

from pipeline._cluster import on_worker
from pipeline._cluster.health.stalls import Health


class Task:
    future: Future

    def __init__(self, client: Client, health: Health, name: str, function: Callable[..., Any], *needs: "Task") -> None:
        self._client = client
        self._health = health
        self._name = name
        # Pickled here, so that the scheduler has no need to load a user's function.
        self._pickled = cloudpickle.dumps(function)
        self.needs = needs
        self.submit()

    def submit(self) -> None:
        self.allowed = sorted(self._health.usable) if self._health.faults else []  # Any worker, if empty.
        self._inputs = [need.future.key for need in self.needs]
        arguments = (on_worker.version(), self._pickled, *(need.future for need in self.needs))
        key = f"{self._name}-{uuid.uuid4().hex}"
        self.future = self._client.submit(on_worker.call, *arguments, key=key, workers=self.allowed or None)

    def is_stuck(self, places: Collection[str]) -> bool:
        """`places` are the workers that have the task or its result."""
        if places and all(place in self._health.faults for place in places):
            return True
        if self.future.done():
            return False
        input_has_moved = self._inputs != [need.future.key for need in self.needs]
        return input_has_moved or (bool(self.allowed) and self._health.usable.isdisjoint(self.allowed))


def move_stuck(client: Client, health: Health, tasks: Sequence[Task]) -> None:
    """`tasks` lists each after those that it needs."""
    is_needed = bool(health.usable) if health.faults else any(task.allowed for task in tasks)
    if not is_needed:
        return
    places = health.ask(client.scheduler.who_has, keys=[task.future.key for task in tasks])
    for address, keys in health.tasks.items():
        places |= {key: [address] for key in keys if not places.get(key)}
    for task in tasks:
        if task.is_stuck(places.get(task.future.key, ())):
            stuck = task.future
            task.submit()
            stuck.release()
