"""An index as a library of recordings: kept in step with a folder, and asked about recordings as a whole."""
