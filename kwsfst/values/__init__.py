"""Plain values, which formats write and every later stage passes on."""
