"""Users' own models: from a traced function to a convex program, and back to a result."""
