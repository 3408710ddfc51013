"""Benchmarks, the papers' experiments and data generators. Run each as `python -m tools.NAME`."""
