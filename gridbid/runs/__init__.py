"""One run: starting the ISO and the agents as processes, here or on Dask."""
