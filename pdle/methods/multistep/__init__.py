"""The parts of the BDF method: its factors, its formulas, and its two ways to choose steps."""
