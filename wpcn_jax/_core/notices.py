"""The warning about an input, for the solvers and the file readers alike. Imports no JAX."""


class InputNotice(UserWarning):
    """A file or a setting was taken in a way that its author should know about."""
