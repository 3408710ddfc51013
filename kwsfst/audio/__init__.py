"""Sound: reading media, and computing and comparing features."""
