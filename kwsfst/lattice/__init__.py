"""Lattices as columns of arrays, and the algorithms over them."""
