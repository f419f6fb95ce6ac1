"""Computation offloading on harvested energy (Bi and Zhang, 2018)."""
