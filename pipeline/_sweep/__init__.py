"""Running a study: batches by cost, their execution over Dask, and the loop that stores them."""
