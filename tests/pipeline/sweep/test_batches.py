"""Batches cover the work once, and are neither too small nor too large."""

import numpy as np
import pytest
from sweeping import small

from pipeline._store.store import Store
from pipeline._sweep.batches import plan_batches


def plan(study, threads=2, wanted=None):
    resolved = study._resolved
    wanted = Store(resolved, 1).missing() if wanted is None else wanted
    return plan_batches(resolved, wanted, np.ones(resolved.shape[:2], bool), threads=threads)


@pytest.mark.parametrize("threads", [1, 64])
def test_each_cell_comes_once_and_with_its_reference(threads):
    study = small(theta=-np.arange(1, 100), h=[0.1, 1e-3, 1e-4])
    wanted = np.random.default_rng(0).random(study._resolved.shape) < 0.7
    for problem, batches in plan(study, threads, wanted).items():
        assert len(batches) > 1
        assert np.array_equal(np.concatenate([batch.cells for batch in batches]), np.flatnonzero(wanted[problem]))
        for batch in batches:
            assert set(batch.reference_grids) == set(np.unravel_index(batch.cells, wanted.shape[1:])[0])


def test_tiny_rows_are_packed_together():
    (batches,) = plan(small(problem="decay", prior="iwp", q=[1, 2, 3, 4], h=np.linspace(0.5, 1, 500))).values()
    assert sum(len(batch.cells) for batch in batches) == 2000
    assert len(batches) <= 33


def test_a_long_row_is_cut_evenly_and_at_whole_groups():
    (batches,) = plan(small(problem="decay", prior="ioup", theta=-np.arange(1, 4001), q=3, h=1e-4)).values()
    sizes = np.array([len(batch.cells) for batch in batches])
    assert len(sizes) >= 16
    assert (sizes % 8 == 0).all()
    assert sizes[:-1].max() - sizes[:-1].min() <= 8


def test_large_trajectories_make_small_batches():
    study = small(problem="decay_chain", prior="ioup", q=1, h=1e-4, trajectory_points="all")
    assert [len(batch.cells) for batch in plan(study)[0]] == [1] * 11  # Each cell is 16 MB.
