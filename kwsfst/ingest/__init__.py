"""Files, folders and recordings to lattices: the registries of readers and recognisers."""
