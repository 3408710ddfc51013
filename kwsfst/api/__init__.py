"""The request, the search pipeline, and the index that users open."""
