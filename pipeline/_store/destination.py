"""An output path with what lies beside it: the results file, its checkpoint and its lock."""

import contextlib
import itertools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from filters._internal import SOLVER_VERSION
from pipeline._store import layout
from pipeline._store.atomic import remove_leftovers, require_writable_folder
from pipeline._store.checkpoint import Checkpoint
from pipeline._store.dropped import describe_losses
from pipeline._store.lock import only_run_on
from pipeline._store.reading import Damaged, ResultsFile
from pipeline._store.store import Store
from pipeline._study.resolved import ResolvedStudy

_WAY_OUT = "Choose another output, or pass --overwrite (overwrite=True) to go ahead."


class Destination:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        # Resolved, so that every name for one file shares its lock and its checkpoint.
        self.path = Path(path).expanduser().resolve()
        if self.path.exists() and not self.path.is_file():
            raise ValueError(f"{path} is {'a folder' if self.path.is_dir() else 'not an ordinary file'}.")
        self.checkpoint = Checkpoint(self.path.with_name(f"{self.path.name}.partial"))

    def read(self) -> tuple[Store, dict[str, Any]]:
        """The cells and attributes of the latest run, finished or not."""
        if unfinished := self._read_unfinished():
            return unfinished, layout.file_attributes(unfinished)
        if not self.path.exists():
            raise ValueError(f"There is no file {self.path}.")
        file = ResultsFile(self.path)
        return file.load(), file.attrs

    def resume(
        self,
        study: ResolvedStudy,
        *,
        overwrite: bool,
        check_digest: bool = True,
        recheck: Callable[[Store], list[int]] | None = None,
    ) -> tuple[Store, bool]:
        """A store for `study` with every cell that can be reused, and whether the file is that already.

        Unless `overwrite` is set, this refuses if finishing the run would lose anything. `recheck` finds the
        problems whose cells no longer come out as they are stored.
        """
        store, losses = Store(study, SOLVER_VERSION), []
        finished = self._finished(overwrite=overwrite, check_digest=check_digest)
        for stored in itertools.chain([finished] if finished else [], self._unfinished(overwrite=overwrite)):
            losses += describe_losses(stored, study, SOLVER_VERSION)
            stored.forget_failures()
            changed: list[int] = []
            if recheck and any(problem.needs_code for problem in study.problems):
                trial = Store(study, SOLVER_VERSION)
                trial.adopt(stored)
                changed = recheck(trial)
            losses += [f"the function of {study.names[problem]} behaves differently now" for problem in changed]
            store.replacing.update(changed)
            store.adopt(stored, but=changed)
        if losses and not overwrite:
            differences = "".join(f"\n  - {loss}" for loss in dict.fromkeys(losses))
            raise ValueError(f"This run would drop or replace cells of {self.path.name}:{differences}\n{_WAY_OUT}")
        up_to_date = (
            finished is not None
            and finished.study == study
            and not store.missing().any()
            and not self.checkpoint.path.exists()
        )
        return store, up_to_date

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Be the only run on this output."""
        require_writable_folder(self.path)
        with only_run_on(self.path):
            remove_leftovers(self.path)
            yield

    def _read_unfinished(self) -> Store | None:
        latest = None
        # Either file may be someone else's. Then it has no cells to give.
        with contextlib.suppress(ValueError):
            for run in self.checkpoint.runs():
                with contextlib.suppress(ValueError):
                    earlier = latest or ResultsFile(self.path).load()
                    earlier.forget_failures()
                    run.adopt(earlier, but=run.replacing)
                latest = run
        return latest

    def _finished(self, *, overwrite: bool, check_digest: bool) -> Store | None:
        if not self.path.exists() or self.path.stat().st_size == 0:
            return None
        try:
            file = ResultsFile(self.path)
            store = file.load()
            # Otherwise damaged values would pass into the new file, under a digest that vouches for them.
            if check_digest and file.compute_digest(store) != file.attrs.get("digest"):
                raise Damaged(f"{self.path} has changed since it was written: its digest does not match.")
        except ValueError as error:
            if overwrite:
                return None
            raise ValueError(f"{error} {_WAY_OUT}") from error
        return store

    def _unfinished(self, *, overwrite: bool) -> Iterator[Store]:
        try:
            yield from self.checkpoint.runs()
        except ValueError as error:
            if not overwrite:
                raise ValueError(f"{error} {_WAY_OUT}") from error
