"""Phone posteriors for each frame, learned from the lattices alone, and how well a term fits them."""
