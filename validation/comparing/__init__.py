"""The parts of a comparison: running the methods, measuring their distances, and judging them."""
