"""What callers pass and set, its way into JAX, and arithmetic that keeps its accuracy."""
