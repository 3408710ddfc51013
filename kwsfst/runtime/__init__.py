"""Kernels' loader, threads, processes, Dask and progress. It knows nothing of speech."""
