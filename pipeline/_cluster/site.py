"""What a run knows of the place that its workers come from."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Site:
    """The defaults suit a cluster that someone else has started."""

    say: Callable[[str], None] = lambda text: None
    # Called twice a second with the number of worker threads. It may raise to give up.
    watch: Callable[[int], None] = lambda threads: None
    # Whether more workers are known to be on their way.
    expects_more: Callable[[], bool] = lambda: False
    # Why workers have died, as a sentence, if it knows more than Dask does.
    cause_of_deaths: Callable[[], str | None] = lambda: None
    memory_advice: str = "Start the workers with more memory each (--memory-limit), or with fewer threads."
    network_advice: str = (
        "Start the workers on a network that the scheduler and the other workers can reach (--interface or --host), "
        "and on ports that the firewall allows (--worker-port)."
    )
