"""The digest of a file as it is now: from its values, or from the hashes that were stored with intact chunks."""

import itertools
from collections.abc import Mapping
from typing import Any, BinaryIO

import h5py
import numpy as np

from pipeline._cells.status import Status
from pipeline._store.format import hdf5, layout
from pipeline._store.format.blocks import Blocks, hash_block
from pipeline._store.format.digest import Digest
from pipeline._store.format.layout import Variable
from pipeline._store.reading.stored_chunks import StoredChunks
from pipeline._store.store import Store
from pipeline._study.resolved import ResolvedStudy


def digest_of(root: h5py.File, store: Store, *, by_stored_hashes: bool) -> tuple[str, dict[int, Blocks]]:
    """With the hashed blocks of each problem. `store` has the file's cells."""
    study, digest, hashed = store.study, Digest(store), {}
    with hdf5.LOCK:
        digest.add_variables(_as_stored(root, layout.small_variables(store)))
        if baselines := layout.baseline_variables(store):
            digest.add_variables(_as_stored(root["baselines"], baselines), "baselines")
        stored_hashes = root[layout.DIGEST_GROUP]["hashes"][...] if by_stored_hashes else None
    for problem, name in enumerate(layout.group_names(study) if study.trajectory_points else ()):
        if (store.status[problem] == Status.PENDING).all():
            continue
        with hdf5.LOCK:
            group = root["trajectories"][name]
            labels, span = (
                _as_stored(group, layout.group_labels(study, problem)),
                group.attrs["thetas_per_block"].item(),
            )
            paths = {name: group[name] for name in ("time", "x_ref", *(() if by_stored_hashes else study.parts))}
        if span < 1:
            raise ValueError(f"the blocks of {name} have {span} thetas")
        blocks = hashed[problem] = Blocks(store, problem, span)
        if stored_hashes is None:
            _hash_values(paths, study, blocks)
        else:
            blocks.hashes[blocks.present], stored_hashes = np.split(stored_hashes, [blocks.present.sum()])
        digest.add_blocks(problem, blocks)
        digest.add_variables(labels, "trajectories", study.names[problem])
        for step, part in itertools.product(() if study.grid.adaptive else blocks.steps, ("time", "x_ref")):
            digest.add_reference(problem, step, part, _read(paths[part], (step,), study.n_points[problem, step]))
    return str(digest), hashed


def _hash_values(paths: Mapping[str, h5py.Dataset], study: ResolvedStudy, blocks: Blocks) -> None:
    for step, solver, block in np.argwhere(blocks.present).tolist():
        place = study.grid.position(step, solver, blocks.thetas(block)), blocks.n_points(step, solver, block)
        blocks.set_hash(step, solver, block, hash_block(_read(paths[name], *place) for name in study.parts))


def intact_chunks(root: h5py.File, study: ResolvedStudy, file: BinaryIO) -> dict[int, list[StoredChunks]]:
    """By problem, those of each part of a path. None at all, unless every byte is as it was written."""
    found = {}
    with hdf5.LOCK:
        stated = root[layout.DIGEST_GROUP]["hashes"].attrs["chunk_checksum"].item()
        present = set(root["trajectories"])
    for problem, name in enumerate(layout.group_names(study)):
        if name in present:
            with hdf5.LOCK:
                variables = [root["trajectories"][name][part] for part in study.parts]
                if any(variable.chunks is None for variable in variables):
                    return {}
            found[problem] = [StoredChunks(variable, study.grid, file) for variable in variables]
    return found if sum(part.checksum for parts in found.values() for part in parts) == stated else {}


def _as_stored(group: Mapping[str, h5py.Dataset], variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """`variables` with the values that the file has for them."""
    return {name: variable._replace(values=hdf5.values_of(group[name])) for name, variable in variables.items()}


def _read(variable: h5py.Dataset, position: tuple[Any, ...], n_points: int) -> np.ndarray:
    with hdf5.LOCK:
        return variable[(*position, slice(n_points))]
