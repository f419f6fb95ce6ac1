"""The names, arguments and flags that the package offers, in a form that can be stored.

For a new release: ``python tests/support/interface.py > tests/stored/interfaces/COMMIT.json``.
"""

import argparse
import ast
import dataclasses
import importlib
import inspect
import json
import pkgutil
import sys

import wpcn_jax
from wpcn_jax.cli import build_parser

PUBLIC = ["", "baselines", "harvesters", "io", "landscape", "offloading", "plots.landscape"]
PUBLIC += ["plots.results", "plots.sweep", "reproduce", "scenarios", "torch"]
"""The modules whose names the manual uses."""
Parameter = inspect.Parameter
JAX_HOOKS = ("tree_flatten", "tree_flatten_with_keys", "tree_unflatten")


def find(path):
    """What ``"io.rows:Header.line"`` names. A field without a default is found as ``None``."""
    module, _, name = path.partition(":")
    found = importlib.import_module(f"wpcn_jax.{module}".rstrip("."))
    for part in name.split("."):
        is_field = part in getattr(found, "__dataclass_fields__", ())
        found = getattr(found, part, None) if is_field else getattr(found, part)
    return found


def _defined(module):
    """The names that a module defines or exports, but not those that it only imports."""
    names = list(getattr(module, "__all__", ()))
    for node in ast.parse(inspect.getsource(module)).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.append(node.name)
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            targets = (y for x in getattr(node, "targets", 0) or [node.target] for y in ast.walk(x))
            names += [x.id for x in targets if isinstance(x, ast.Name)]
    return names


def _members(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("wpcn_jax")]
    fields = [x.name for x in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    return fields + [name for base in own for name in vars(base)]


def _default(value):
    """In words that do not depend on the process. Other than plain values, only that it exists."""
    return repr(value) if isinstance(value, bool | int | float | str | None) else "..."


def arguments(function, signature=inspect.signature):
    """As in ``["x", "y=1", "*", "z", "**"]``; ``None`` if it is not the package's own callable."""
    if not callable(function) or not getattr(function, "__module__", "").startswith("wpcn_jax"):
        return None
    try:
        parameters = signature(function).parameters.values()
    except ValueError:  # An exception takes anything.
        return None
    words = []
    for x in parameters:
        if x.kind in (Parameter.KEYWORD_ONLY, Parameter.VAR_POSITIONAL) and "*" not in words:
            words.append("*")
        if x.kind == Parameter.VAR_KEYWORD:
            words.append("**")
        elif x.kind != Parameter.VAR_POSITIONAL:
            words.append(x.name + ("" if x.default is x.empty else f"={_default(x.default)}"))
    return words


def takes(now, then):
    """Whether every call that fitted the ``arguments`` of ``then`` means the same ``now``."""

    def split(words):
        named = [x for x in words if x != "**"]
        ordered = named[: named.index("*")] if "*" in named else named
        defaults = dict(x.partition("=")[::2] for x in named if x != "*")
        return [x.partition("=")[0] for x in ordered], defaults

    (order, defaults), (old_order, old_defaults) = split(now), split(then)
    kept = all(
        default in ("", defaults[name]) if name in defaults else "**" in now
        for name, default in old_defaults.items()
    )
    no_new_duty = all(default or name in old_defaults for name, default in defaults.items())
    open_ended = "**" in now or "**" not in then
    return order[: len(old_order)] == old_order and kept and no_new_duty and open_ended


def names(modules):
    """Each name without an underscore, and each such member of a class, with its arguments."""
    paths = []
    for module in modules:
        for name in _defined(importlib.import_module(f"wpcn_jax.{module}".rstrip("."))):
            if name[0] != "_":
                found = find(path := f"{module}:{name}")
                members = _members(found) if inspect.isclass(found) else ()
                paths += [
                    path,
                    *(f"{path}.{x}" for x in members if x[0] != "_" and x not in JAX_HOOKS),
                ]
    return {path: arguments(find(path)) for path in sorted(set(paths))}


def flags(parser=None, command="wpcn"):
    """For each flag: whether it takes a value, whether it is required, and any choices."""
    found = {}
    for action in (parser or build_parser())._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                found |= flags(inner, f"{command} {name}")
            continue
        about = [action.nargs != 0, action.required, sorted(map(str, action.choices or ()))]
        found |= {f"{command} {flag}": about for flag in action.option_strings or [action.dest]}
    return found


def every_module():
    found = (x.name.split(".")[1:] for x in pkgutil.walk_packages(wpcn_jax.__path__, "wpcn_jax."))
    return ["", *(".".join(parts) for parts in found if all(x[0] != "_" for x in parts))]


if __name__ == "__main__":
    offered = names(every_module() if "--every-module" in sys.argv else PUBLIC) | flags()
    lines = (f"{json.dumps(name)}: {json.dumps(x)}" for name, x in offered.items())
    print("{\n" + ",\n".join(lines) + "\n}")
