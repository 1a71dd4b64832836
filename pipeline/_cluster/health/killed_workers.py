"""Why workers die. Dask's error does not say, but a nanny that kills one for its memory logs an event."""

import time

from distributed import Client, KilledWorker

from pipeline._cluster.health.stalls import Health, Stalled
from pipeline._cluster.site import Site
from pipeline._messages.wording import size

_TOPIC = "worker-restart-memory"
_EVENT_SECONDS = 1.0  # News of a death can overtake the event.
_MOST_KILLS_WITHOUT_RESULT = 20  # For each worker. Dask and we together give one batch eight tries.


class KilledWorkers:
    def __init__(self, client: Client, health: Health, site: Site) -> None:
        self._client = client
        self._health = health
        self._site = site
        self._before_us = self._logged().keys()
        self._killed: dict[tuple[float, int], int] = {}  # From when and which process, to the bytes that it held.
        self._killed_by_last_result = 0

    def look(self) -> None:
        """Raises Stalled if workers do nothing but die."""
        is_first = not self._killed
        self._killed |= {kill: held for kill, held in self._logged().items() if kill not in self._before_us}
        if self._killed and is_first:
            self._site.say(f"A worker was {self._for_memory()}")
        fruitless = len(self._killed) - self._killed_by_last_result
        if fruitless >= _MOST_KILLS_WITHOUT_RESULT * max(1, len(self._health.usable)):
            raise Stalled(f"since the last result, {fruitless} workers have been {self._for_memory()}".rstrip("."))

    def note_result(self) -> None:
        self._killed_by_last_result = len(self._killed)

    def explain(self, error: KilledWorker) -> str:
        if not self._was_killed(error):
            time.sleep(_EVENT_SECONDS)
            self.look()
        subject = "The workers that were given these cells"
        if self._was_killed(error):
            return f"{subject} were {self._for_memory()}"
        cause = self._site.cause_of_deaths() or "Either they crashed, or the system killed them, as it does for memory."
        return f"{subject} died, again and again. {cause}"

    def _was_killed(self, error: KilledWorker) -> bool:
        # Not by address: for a worker that is killed as it starts, the event has that of its predecessor.
        return any(process == error.last_worker.pid for _, process in self._killed)

    def _for_memory(self) -> str:
        return f"killed for using too much memory, {size(max(self._killed.values()))}. {self._site.memory_advice}"

    def _logged(self) -> dict[tuple[float, int], int]:
        events = self._health.ask(self._client.get_events, topic=_TOPIC)
        return {(when, event["pid"]): event["rss"] for when, event in events}
