"""What a reader of results should know about them."""

from typing import Any

from pipeline._cells.status import Status
from pipeline._messages.wording import count, listing, said_once
from pipeline._store.format.older import known_fault
from pipeline._store.store import Store
from pipeline._study.resolved import ResolvedStudy
from pipeline._study.varying import MOST_LISTED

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
    return notes + _on_families(store.study)


def _on_families(study: ResolvedStudy) -> list[str]:
    """What was varied. It is read from the members' definitions, so it holds for merged and earlier files too."""
    first, varied = dict[str, Any](), dict[str, dict[str, None]]()
    for problem in study.problems:
        family = problem.member_of or problem.name
        other = first.setdefault(family, problem.definition)
        # Only those that the study names, since a value that is text follows them.
        for kind, names in (("params", study.swept_params), ("initial", study.varied_initial)):
            ours, theirs = problem.definition.get(kind, {}), other.get(kind, {})
            varied.setdefault(family, {}).update({name: None for name in names if ours.get(name) != theirs.get(name)})
    return said_once(
        {name: f"vary changed {listing(own, MOST_LISTED)} between members." for name, own in varied.items() if own}
    )
