"""What a reader of results should know about them."""

from pipeline._cells.status import Status
from pipeline._messages.wording import count
from pipeline._store.format.older import known_fault
from pipeline._store.store import Store

_UNSEEN_DOSES = " If it has a short dose, a solve may step over it, and the advice holds only by luck: sweep h."


def notes_on(store: Store) -> list[str]:
    notes = []
    for index, problem in enumerate(store.study.problems):
        if problem.estimated:
            notes.append(
                f"{problem.name}: its vector field could not be traced, so its Jacobian and initial "
                f"derivatives are estimated.{_UNSEEN_DOSES * store.study.grid.adaptive}"
            )
        stored = known_fault(store, index), store.references[index].start_note, store.references[index].units_note
        notes += [f"{problem.name}: {note}" for note in stored if note]
        if failure := store.references[index].failure:
            notes.append(f"{problem.name}: there is no reference, so its errors are NaN. {failure}")
        if n_failed := int((store.status[index] == Status.FAILED).sum()):
            notes.append(f"{problem.name}: {count(n_failed, 'cell')} failed. {' '.join(store.failures[index])}")
    return notes
