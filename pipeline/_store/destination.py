"""An output path with what lies beside it: the results file, its checkpoint and its lock."""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from filters._internal import SOLVER_VERSION
from pipeline._cells.status import SOLVED
from pipeline._messages.wording import count
from pipeline._store.checkpoint import SIGNATURE_START, Checkpoint
from pipeline._store.format import hdf5, layout
from pipeline._store.lock import only_run_on
from pipeline._store.losses import describe_losses
from pipeline._store.reading.results_file import ResultsFile
from pipeline._store.store import Store
from pipeline._store.writing.atomic import remove_leftovers, require_writable_folder
from pipeline._study.resolved import ResolvedStudy

CHECKPOINT_SUFFIX = ".partial"
_WAY_OUT = "Choose another output, or pass --overwrite (overwrite=True) to go ahead."

# Finds the problems of a store whose cells no longer come out as they are stored.
Recheck = Callable[[Store], list[int]]


class Destination:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        # Resolved, so that every name for one file shares its lock and its checkpoint.
        self.path = Path(path).expanduser().resolve()
        if self.path.exists() and not self.path.is_file():
            raise ValueError(f"{path} is {'a folder' if self.path.is_dir() else 'not an ordinary file'}.")
        self.checkpoint = Checkpoint(self.path.with_name(self.path.name + CHECKPOINT_SUFFIX))

    def read(self) -> tuple[Store, dict[str, Any]]:
        """The cells and attributes of the latest run, finished or not."""
        if unfinished := self._read_unfinished():
            return unfinished, layout.file_attributes(unfinished)
        if not self.path.exists():
            raise ValueError(f"There is no file {self.path}.")
        file = ResultsFile(self.path)
        return file.load(), file.attrs

    def read_checked(self) -> tuple[Store | None, list[str]]:
        """The cells that `read` gives, if there are any, and those that an unfinished run is dropping, in words.

        This refuses a file or a checkpoint that is damaged or someone else's, where `read` passes over it.
        """
        latest, losses = self._finished(check_digest=True), []
        for run in self.checkpoint.runs():
            if latest:
                losses += describe_losses(latest, run.study, run.solver_version, changed=run.replacing)
                _carry_over(latest, run)
            latest = run
        return latest, list(dict.fromkeys(losses))

    def resume(
        self,
        study: ResolvedStudy,
        *,
        overwrite: bool,
        check_digest: bool = True,
        recheck: Recheck | None = None,
        among: np.ndarray | np.bool_ = np.True_,
    ) -> tuple[Store, bool]:
        """A store for `study` with every cell that can be reused, and whether the file is that already.

        Unless `overwrite` is set, this refuses if finishing the run would lose anything. Only the cells `among` a
        mask need be there.
        """
        store, losses, latest = Store(study, SOLVER_VERSION), [], None
        for stored in self._stored(overwrite=overwrite, check_digest=check_digest):
            changed = changed_in(stored, study, recheck)
            losses += describe_losses(stored, study, SOLVER_VERSION, changed=changed)
            stored.forget_failures()
            store.replacing.update(changed)
            store.adopt(stored, but=changed)
            latest = stored.study
        if not overwrite:
            self._refuse("run", losses)
        return store, latest == study and not store.missing(among).any() and not self.checkpoint.path.exists()

    @contextlib.contextmanager
    def locked(self) -> Iterator[Callable[[], None]]:
        """Be the only run on this output. Yields a function that raises if another has taken over."""
        require_writable_folder(self.path)
        with only_run_on(self.path) as require_lease:
            remove_leftovers(self.path)
            yield require_lease

    def finish(self, store: Store, require_lease: Callable[[], None], *, threads: int) -> None:
        """Write the results file, which takes the place of the checkpoint too."""
        from pipeline._store.writing.results_file import write_results  # Those who only read need no netCDF4.

        write_results(store, self.path, threads=threads, last_check=require_lease)
        self.checkpoint.path.unlink(missing_ok=True)

    def require_no_loss(self, store: Store) -> None:
        """Refuse if writing `store` here would lose a result."""
        losses = []
        for stored in self._stored(overwrite=False, check_digest=False):
            losses += describe_losses(stored, store.study, store.solver_version)
            kept = Store(store.study, store.solver_version)
            kept.adopt(stored)
            if n_lost := int((np.isin(kept.status, SOLVED) & ~np.isin(store.status, SOLVED)).sum()):
                losses.append(f"it has {count(n_lost, 'result')} that none of the merged files has")
        self._refuse("merge", losses)

    def _refuse(self, work: str, losses: list[str]) -> None:
        if differences := "".join(f"\n  - {loss}" for loss in dict.fromkeys(losses)):
            raise ValueError(f"This {work} would drop or replace cells of {self.path.name}:{differences}\n{_WAY_OUT}")

    def _read_unfinished(self) -> Store | None:
        latest = None
        # Either file may be someone else's. Then it has no cells to give.
        with contextlib.suppress(ValueError):
            for run in self.checkpoint.runs():
                with contextlib.suppress(ValueError):
                    _carry_over(latest or ResultsFile(self.path).load(), run)
                latest = run
        return latest

    def _finished(self, *, check_digest: bool) -> Store | None:
        if not self.path.exists() or self.path.stat().st_size == 0:
            return None
        file = ResultsFile(self.path)
        store = file.load()
        # Otherwise damaged values would pass into the new file, under a digest that vouches for them.
        if check_digest:
            file.require_sound(store)
        return store

    def _stored(self, *, overwrite: bool, check_digest: bool) -> Iterator[Store]:
        """The cells of the file, and then those of each unfinished run."""
        with _unreadable_refused(unless=overwrite):
            if finished := self._finished(check_digest=check_digest):
                yield finished
        with _unreadable_refused(unless=overwrite):
            yield from self.checkpoint.runs()


def holds_results(path: Path) -> bool:
    """Whether it begins as a results file does, or as a checkpoint."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(SIGNATURE_START)).startswith((hdf5.SIGNATURE, SIGNATURE_START))


def changed_in(stored: Store, study: ResolvedStudy, recheck: Recheck | None) -> list[int]:
    """The problems of `study` whose Python functions no longer give the `stored` cells."""
    if recheck is None or not any(problem.needs_code for problem in study.problems):
        return []
    trial = Store(study, SOLVER_VERSION)
    trial.adopt(stored)
    trial.forget_failures()
    return recheck(trial)


def _carry_over(earlier: Store, run: Store) -> None:
    """Give an unfinished run the cells that it found when it started."""
    earlier.forget_failures()
    run.adopt(earlier, but=run.replacing)


@contextlib.contextmanager
def _unreadable_refused(*, unless: bool) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if not unless:
            raise ValueError(f"{error} {_WAY_OUT}") from error
