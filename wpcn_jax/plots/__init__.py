"""Figures. Importing a module of this package loads matplotlib and changes none of its settings."""
