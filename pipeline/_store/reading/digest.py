"""The digest of the values that a file holds now."""

import itertools
from collections.abc import Mapping

import h5py
import numpy as np

from pipeline._cells.status import Status
from pipeline._store.format import hdf5, layout
from pipeline._store.format.digest import Blocks, Digest, hash_block
from pipeline._store.format.layout import Variable
from pipeline._store.store import Store


def digest_of(root: h5py.File, store: Store) -> str:
    """`store` has the file's cells."""
    study, digest = store.study, Digest(store)
    with hdf5.LOCK:
        digest.add_variables(_as_stored(root, layout.small_variables(store)))
        if baselines := layout.baseline_variables(store):
            digest.add_variables(_as_stored(root["baselines"], baselines), "baselines")
    for problem, name in enumerate(layout.group_names(study) if study.trajectory_points else ()):
        if (store.status[problem] != Status.PENDING).any():
            with hdf5.LOCK:
                _add_trajectories(digest, root["trajectories"][name], store, problem)
    return str(digest)


def _add_trajectories(digest: Digest, group: h5py.Group, store: Store, problem: int) -> None:
    study, variables, span = store.study, dict(group), group.attrs["thetas_per_block"].item()
    if span < 1:
        raise ValueError(f"the blocks of {study.names[problem]} have {span} thetas")
    digest.add_variables(_as_stored(group, layout.group_labels(study, problem)), "trajectories", study.names[problem])
    blocks = Blocks(store, problem, span)
    for step, solver, block in np.argwhere(blocks.present).tolist():
        place = study.grid.position(step, solver, blocks.thetas(block)), blocks.n_points(step, solver, block)
        blocks.hashes[step, solver, block] = hash_block(
            hdf5.read_points(variables[name], *place) for name in study.parts
        )
    digest.add_blocks(problem, blocks)
    for step, name in itertools.product(() if study.grid.adaptive else blocks.steps, ("time", "x_ref")):
        digest.add_reference(
            problem, step, name, hdf5.read_points(variables[name], (step,), study.n_points[problem, step])
        )


def _as_stored(group: Mapping[str, h5py.Dataset], variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """`variables` with the values that the file has for them."""
    return {name: variable._replace(values=hdf5.values_of(group[name])) for name, variable in variables.items()}
