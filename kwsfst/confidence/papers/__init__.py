"""One module or folder for each paper's confidence method."""
