"""What a reader of results should know about them."""

from pipeline._cells.status import Status
from pipeline._messages.wording import count
from pipeline._store.store import Store
from pipeline._study.grid import Grid
from pipeline._study.problems import NamedProblem

_UNSEEN_DOSES = " If it has a short dose, a solve may step over it, and the advice holds only by luck: sweep h."


def notes_on(store: Store) -> list[str]:
    notes = []
    for index, problem in enumerate(store.study.problems):
        if problem.estimated:
            notes.append(
                f"{problem.name}: its vector field could not be traced, so its Jacobian and initial "
                f"derivatives are estimated.{_UNSEEN_DOSES * store.study.grid.adaptive}"
            )
        if store.solver_version == 1 and _may_have_lone_cell_fault(problem, store.study.grid):
            notes.append(
                f"{problem.name}: some of its cells may be wrong. odesweep 0.1.0 mishandled the Jacobian of a function "
                "that runs in Python wherever a cell was solved alone, as the IWP always is, under ek1 or with a rate "
                "matrix, and (q + 1) × components was above 8. Run the study again with --overwrite."
            )
        stored = store.references[index].start_note, store.references[index].units_note
        notes += [f"{problem.name}: {note}" for note in stored if note]
        if failure := store.references[index].failure:
            notes.append(f"{problem.name}: there is no reference, so its errors are NaN. {failure}")
        if n_failed := int((store.status[index] == Status.FAILED).sum()):
            notes.append(f"{problem.name}: {count(n_failed, 'cell')} failed. {' '.join(store.failures[index])}")
    return notes


def _may_have_lone_cell_fault(problem: NamedProblem, grid: Grid) -> bool:
    methods, priors = grid.labels["method"], grid.labels["prior"]
    coupled_with_jacobian = "ek1" in methods or ("ek1_diagonal" in methods and "ioup_linear" in priors)
    return problem.estimated and coupled_with_jacobian and (max(grid.labels["q"]) + 1) * len(problem.components) > 8
