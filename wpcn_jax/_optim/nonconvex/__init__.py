"""Local optima of smooth programs that are not proven convex. Derivatives are by autodiff."""
