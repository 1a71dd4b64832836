"""Which workers can be given work, and when to stop waiting for the others."""

import math
import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

from distributed import Client

from pipeline._cluster.async_call import in_background
from pipeline._cluster.health.pings import Pings
from pipeline._cluster.health.worker_state import Fault, WorkerState
from pipeline._cluster.site import Site
from pipeline._messages.wording import count, duration, size

_PATIENCE_SECONDS = 60.0  # Every other time here is a multiple of it.
_LOOKS = 30  # In that time.
_FEWEST_LOOKS = 6  # Before any verdict, however long the gaps between them.
_SCHEDULER_PATIENCES = 10


class Stalled(OSError):
    """No worker can go on."""


class Health:
    def __init__(self, client: Client, site: Site) -> None:
        self._client = client
        self._site = site
        self._pings = Pings(client, _PATIENCE_SECONDS / 2)
        self._states: dict[str, WorkerState] = {}
        self._reports: Mapping[str, Any] = {}
        self._surveyed_at = -math.inf
        self._next_look = 0.0
        self._watched = 0.0  # Seconds, without those in which the driver itself was held up.
        self._last_able_to_work = 0.0
        self.faults: dict[str, Fault] = {}
        self.tasks: Mapping[str, Sequence[Hashable]] = {}  # That each worker has been given.

    @property
    def usable(self) -> set[str]:
        return self._states.keys() - self.faults.keys()

    def ask(self, question: Callable[..., Any], **arguments: Any) -> Any:
        """The answer of the scheduler, which may have frozen with its connections open."""
        seconds = _SCHEDULER_PATIENCES * _PATIENCE_SECONDS
        try:
            return in_background(self._client, question, **arguments).result(seconds)
        except TimeoutError:
            raise ConnectionError(f"the Dask scheduler has not answered for {duration(seconds)}") from None

    def refuse_other_versions(self) -> None:
        """Waits a little for workers that have yet to say. Each task checks the version again."""
        self._survey()
        if not self.faults:
            self._pings.receive(_PATIENCE_SECONDS / 10)

    def look(self) -> bool:
        """Bring `faults` and `tasks` up to date, if it is time to, and say whether it was. Raises Stalled."""
        if time.monotonic() < self._next_look:
            return False
        self._next_look = time.monotonic() + _PATIENCE_SECONDS / _LOOKS
        self._survey()
        if self.usable or not self.faults or self._site.expects_more():
            self._last_able_to_work = self._watched
        elif self._watched - self._last_able_to_work > _PATIENCE_SECONDS:
            examples = {fault: address for address, fault in self.faults.items()}
            causes = " ".join(map(self._describe, examples.values()))
            raise Stalled(f"the run has stalled, with {count(len(self.faults), 'worker')} stuck. {causes}".rstrip("."))
        return True

    def _survey(self) -> None:
        were_usable, were_faulty = self.usable, set(self.faults)
        self._reports = self.ask(self._client.scheduler.identity)["workers"]
        self.tasks = self.ask(self._client.processing)
        self._pings.send({address: report["name"] for address, report in self._reports.items()})
        self._diagnose()
        for address in were_usable - self.usable:
            # A fetch from a frozen worker would never end, and a client makes only a few at once.
            in_background(self._client, self._client.rpc.remove, address)
        for address in self.faults.keys() - were_faulty:
            self._site.say(self._describe(address) + (" Its work goes to the others." if self.usable else ""))
        for address in were_faulty & self.usable:
            self._site.say(f"The worker {self._reports[address]['name']!r} is at work again.")

    def _diagnose(self) -> None:
        before, self._surveyed_at = self._surveyed_at, time.monotonic()
        now = self._watched = self._watched + min(self._surveyed_at - before, _PATIENCE_SECONDS / _FEWEST_LOOKS)
        self._states = {each: self._states.get(each) or WorkerState(_PATIENCE_SECONDS, now) for each in self._reports}
        for address, state in self._states.items():
            owes_answer = self._pings.owes_answer(address)
            state.observe(now, self._reports[address], self.tasks.get(address, ()), owes_answer=owes_answer)
        unable_to_fetch = [state for state in self._states.values() if state.fault is Fault.CANNOT_FETCH]
        if unable_to_fetch and all(state.fault for state in self._states.values()):
            unable_to_fetch[0].fault = None  # A worker that has all the work has nothing to fetch.
        self.faults = {address: state.fault for address, state in self._states.items() if state.fault}

    def _describe(self, address: str) -> str:
        report, fault = self._reports[address], self.faults[address]
        symptom = f"The worker {report['name']!r} at {address} {fault.value}"
        if fault is Fault.PAUSED:
            use = f"{size(report['metrics']['memory'])} of its {size(report['memory_limit'] or 0)}"
            return f"{symptom}: it holds {use}. {self._site.memory_advice}"
        if fault is Fault.SILENT:
            return f"{symptom}. Its process is frozen, or its machine is cut off."
        return f"{symptom}. {self._site.network_advice}"
