"""Names and arguments of the first release that the package itself no longer uses.

Its manual called every name without an underscore public. The adapters are in a module for each
package, which is imported only when one is needed. Nothing new belongs here.
"""

import functools
import importlib
import inspect
import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


def _adapters(module: str) -> dict[str, Any]:
    """By name, for a module such as ``wpcn_jax.io.rows``."""
    _, package, name = module.split(".")
    return importlib.import_module(f".{package}", __name__).ADAPTERS[name]


def _warn(what: str) -> None:
    warnings.warn(
        f"{what} is kept only for programs written for the first release; docs/api.md has the "
        "public interface",
        DeprecationWarning,
        stacklevel=3,
    )


def former_names(module: str, *names: str) -> Callable[[str], Any]:
    """The ``__getattr__`` of a module that has lost these names."""

    def get(name: str) -> Any:
        if name not in names:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        _warn(f"{module}.{name}")
        return _adapters(module)[name]

    return get


def former_signature(target: Any) -> inspect.Signature:
    """The arguments that something marked with ``former_arguments`` once had."""
    return inspect.signature(_adapters(target.__module__)[target.__name__])


def _fits(signature: inspect.Signature, args: tuple, keywords: dict[str, Any]) -> bool:
    try:
        signature.bind(*args, **keywords)
    except TypeError:
        return False
    return True


def former_arguments(function: F) -> F:
    """Pass a call that fits only the function's former arguments to its adapter."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        if _fits(signature, args, keywords) or not _fits(former_signature(call), args, keywords):
            return function(*args, **keywords)
        _warn(f"this form of {function.__module__}.{function.__name__}")
        return _adapters(function.__module__)[function.__name__](*args, **keywords)

    return cast(F, call)
