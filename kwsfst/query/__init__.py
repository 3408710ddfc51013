"""Terms and patterns, and their compilation to automata."""
