"""Asks each worker for its version now and then, which also shows whether it can be reached."""

import importlib.metadata
import time
from collections.abc import Mapping
from concurrent.futures import Future, wait
from typing import Any

from distributed import Client

from pipeline._cluster.async_call import in_background
from pipeline._cluster.on_worker import wrong_version


class Pings:
    def __init__(self, client: Client, interval: float) -> None:
        self._client = client
        self._interval = interval
        self._ours = importlib.metadata.version("odesweep")
        self._names: Mapping[str, object] = {}
        self._asked: dict[str, Future[Any]] = {}
        self._answered_at: dict[str, float] = {}

    def send(self, names: Mapping[str, object]) -> None:
        """Ask those that are due, of the workers with these addresses and names."""
        self.receive(0)
        self._names = names
        self._asked = {address: question for address, question in self._asked.items() if address in names}
        due = time.monotonic() - self._interval
        for address in names.keys() - self._asked.keys():
            if self._answered_at.get(address, due) <= due:
                # A function of the standard library, which a worker can load even without odesweep.
                question = (self._client.run, importlib.metadata.version, "odesweep")
                self._asked[address] = in_background(self._client, *question, workers=[address], on_error="return")

    def receive(self, seconds: float) -> None:
        """Take the answers that come within this time. Raises WrongVersion."""
        wait(self._asked.values(), seconds)
        for address in [address for address, question in self._asked.items() if question.done()]:
            question = self._asked.pop(address)
            theirs = question.exception() or question.result().get(address)
            if isinstance(theirs, ImportError) or (isinstance(theirs, str) and theirs != self._ours):
                has = f"odesweep {theirs}" if isinstance(theirs, str) else "no odesweep"
                raise wrong_version(self._names[address], address, has, f"odesweep {self._ours}")
            if not isinstance(theirs, OSError):
                self._answered_at[address] = time.monotonic()

    def owes_answer(self, address: str) -> bool:
        return address in self._asked
