"""Running a sweep on other processes and machines: Dask clusters, and the batch systems that supply them."""
