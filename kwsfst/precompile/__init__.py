"""Compiling the kernels ahead of their use, for container images and quick first runs."""
