"""All use of JAX's interfaces that are private, experimental or without a promise of stability.

Those that only save time have a fallback. If another is gone, importing this file says so.
"""

import contextlib
import functools
import importlib
from collections.abc import Callable, Sequence
from typing import Any

import jax

try:
    from jax.core import ShapedArray
    from jax.core import eval_jaxpr as eval_jaxpr
    from jax.extend import core as core
    from jax.interpreters.ad import Zero, is_undefined_primal, primitive_jvps, primitive_transposes
    from jax.interpreters.batching import bdim_at_front as bdim_at_front
    from jax.interpreters.batching import fancy_primitive_batchers
    from jax.interpreters.mlir import lower_fun, register_lowering
except ImportError as error:
    raise ImportError(
        f"wpcn-jax does not yet work with JAX {jax.__version__} ({error}); install an earlier one"
    ) from error

_GROUPINGS = {
    "FTTuple": ("elts",),
    "FTPyTree": ("xs",),
    "FTSingleton": ("val",),
    "FTFiltered": ("val",),
    "Either": ("is_right", "val"),
}


def _optional(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        return None


def define_primitive(
    name: str,
    *,
    evaluate: Callable[..., Sequence[Any]],
    types: Callable[..., Sequence[Any]],
    inline: Callable[..., Sequence[Any]],
    batch: Callable[..., Any],
    jvp: Callable[..., Any],
    transpose: Callable[..., Sequence[Any]],
    on_host: Callable[..., Callable[..., Any] | None] | None = None,
) -> Callable[..., list[Any]]:
    """A new operation from a list of arrays to a list of arrays. Each rule gets its keywords too.

    Args:
        name: as it appears in a traced program.
        evaluate: ``(operands)`` on known values.
        types: ``(operands)`` on their types.
        inline: ``(platform, operands)`` as it is compiled, for ``"cpu"`` or ``"accelerator"``.
        batch: ``(size, operands, axes)`` gives the results and their mapped axes.
        jvp: ``(operands, tangents)`` gives the results and their tangents, with ``None`` for 0.
        transpose: ``(cotangents, operands)`` likewise, with ``None`` for a linear operand.
        on_host: ``(operands)`` on their types, in a program for one CPU of this process. It may
            return a function of numpy arrays, which the program then calls in place of ``inline``.
    """
    primitive = core.Primitive(name)
    primitive.multiple_results = True

    def present(items: Sequence[Any]) -> list[Any]:
        return [None if isinstance(x, Zero) or is_undefined_primal(x) else x for x in items]

    def lower(platform: str, context: Any, *operands: Any, **keywords: Any) -> Any:
        offer = on_host if platform == "cpu" and _may_call_back(context) else None
        if offer and (function := offer(context.avals_in, **keywords)):
            return _call_back(context, function, operands)
        # Without their marks of varying across shards, so that no loop need carry any.
        plain = [ShapedArray(x.shape, x.dtype) for x in context.avals_in]
        rule = lower_fun(lambda *arrays: inline(platform, arrays, **keywords))
        return rule(context.replace(avals_in=plain), *operands)

    def batched(axis: Any, operands: Any, axes: Any, **keywords: Any) -> Any:
        if all(x is None for x in axes):
            return (results := primitive.bind(*operands, **keywords)), [None] * len(results)
        return batch(axis.size, operands, axes, **keywords)

    def forward(operands: Any, tangents: Any, **keywords: Any) -> Any:
        results, found = jvp(operands, present(tangents), **keywords)
        pairs = zip(results, found, strict=True)
        return results, [
            Zero(jax.typeof(x).to_tangent_aval()) if y is None else y for x, y in pairs
        ]

    def backward(cotangents: Any, *operands: Any, **keywords: Any) -> Any:
        if all(isinstance(x, Zero) for x in cotangents):
            return [None] * len(operands)
        return transpose(present(cotangents), present(operands), **keywords)

    primitive.def_impl(lambda *operands, **keywords: evaluate(operands, **keywords))
    primitive.def_abstract_eval(lambda *operands, **keywords: types(operands, **keywords))
    register_lowering(primitive, functools.partial(lower, "cpu"), platform="cpu")
    register_lowering(primitive, functools.partial(lower, "accelerator"))
    fancy_primitive_batchers[primitive] = batched
    primitive_jvps[primitive], primitive_transposes[primitive] = forward, backward
    return primitive.bind


def _may_call_back(context: Any) -> bool:
    """Whether it is known that a program is for one CPU, and will stay in this process."""
    try:
        module = context.module_context
        return bool(
            tuple(module.platforms) == ("cpu",)
            and type(module.axis_context).__name__ == "ShardingContext"
            and module.axis_context.num_devices == 1
            and not module.lowering_parameters.for_export
            and all(x.sharding.mesh.empty for x in context.avals_in)
            and _optional("jax.interpreters.mlir", "emit_python_callback")
        )
    except AttributeError:
        return False


def _call_back(context: Any, function: Callable[..., Any], operands: Sequence[Any]) -> Any:
    """Unlike ``jax.pure_callback``, this does not use the devices that are running the program."""
    emit = _optional("jax.interpreters.mlir", "emit_python_callback")
    given = context, function, None, list(operands), context.avals_in, context.avals_out
    return emit(*given, has_side_effect=False, returns_token=False)[0]


def caller_of_program(frame: Any) -> Any:
    """If ``frame`` is known to run in a compiled program's callback, the frame that ran that."""
    while frame is not None and frame.f_code.co_name != "_wrapped_callback":
        frame = frame.f_back
    return frame and frame.f_back


def second_cpu_client(devices: int) -> Any:
    """One that JAX itself does not use, with threads of its own; ``None`` if there can be none."""
    with contextlib.suppress(TypeError):
        return _optional("jaxlib.xla_client", "make_cpu_client")(num_devices=devices)


def with_module(lowered: Any, text: str) -> Any:
    """``lowered``, changed to hold another module of the same signature."""
    old = lowered.compiler_ir()
    new = type(old).parse(text, context=old.context)
    if _signature(new) != _signature(old):
        raise TypeError("the module has arguments or results that its function does not show")
    lowered._lowering._hlo = new
    return lowered


def _signature(module: Any) -> list[str]:
    named = (x.attributes for x in module.body.operations if "sym_name" in x.attributes)
    return [str(x["function_type"]) for x in named if x["sym_name"].value == "main"]


def opened(program: Any) -> tuple[Any, Sequence[Any]]:
    """A traced program's equations and constants. From JAX 0.12 one class holds both."""
    jaxpr = program if isinstance(program, core.Jaxpr) else program.jaxpr
    return jaxpr, getattr(program, "consts", ())


def with_equations(program: Any, equations: list[Any]) -> Any:
    """A traced program with other equations, of the same variables."""
    jaxpr = opened(program)[0].replace(eqns=equations)
    return jaxpr if isinstance(program, core.Jaxpr) else program.replace(jaxpr=jaxpr)


def apply_equation(equation: Any, *operands: Any) -> list[Any]:
    """The results of one traced operation, with any derivative rule that it has."""
    inputs = [core.Var(x.aval) for x in equation.invars]
    outputs = [core.Var(x.aval) for x in equation.outvars]
    alone = equation.replace(invars=inputs, outvars=outputs)
    about = core.DebugInfo("wpcn", "operation", None, None)
    return eval_jaxpr(core.Jaxpr([], inputs, outputs, [alone], alone.effects, about), [], *operands)


def grouping_of(setting: Any) -> list[Any] | None:
    """The parts of a setting by which a loop groups its operands, from JAX 0.11; else ``None``."""
    kind = type(setting)
    names = _GROUPINGS.get(kind.__name__) if kind.__module__.startswith("jax.") else None
    if names is None or not all(hasattr(setting, x) for x in names):
        return None
    return [getattr(setting, x) for x in names]


def source_of(program: Any) -> tuple[str, str]:
    """The name of a traced function, and its file and line; empty where they are unknown."""
    about = getattr(opened(program)[0].debug_info, "func_src_info", None) or ""
    name, _, place = about.partition(" at ")
    return name, place


def frames_of(equation: Any) -> list[tuple[str, int]]:
    """The files and lines that led to a traced operation, innermost first, if they are known."""
    frames = getattr(equation.source_info.traceback, "frames", ())
    return [(x.file_name, x.line_num) for x in frames]


def is_eager() -> bool:
    """Whether it is known that no transformation, such as ``jit`` or ``grad``, is under way."""
    with getattr(core, "take_current_trace", contextlib.nullcontext)() as trace:
        return type(trace).__name__ == "EvalTrace"


def trace_state() -> Any:
    """Something that differs inside each transformation; ``None`` if that is not known."""
    return getattr(core, "get_opaque_trace_state", type(None))()


def has_started() -> bool:
    """Whether JAX has started its threads, as far as is known."""
    return bool(_optional("jax._src.xla_bridge", "_backends"))


def with_attributes(arrays: Any, **attributes: str) -> Any:
    """The results of a call, with hints on that call for XLA."""
    mark = _optional("jax.experimental.xla_metadata", "set_xla_metadata")
    return arrays if mark is None else mark(arrays, **attributes)


def outside_jax_cache() -> contextlib.AbstractContextManager[Any]:
    """JAX's own cache does not check its entries, and what it loads cannot be stored again."""
    least_seconds = _optional("jax._src.config", "persistent_cache_min_compile_time_secs")
    return contextlib.nullcontext() if least_seconds is None else least_seconds(float("inf"))


def executables() -> Any:
    """The module that stores compiled programs. If this raises, they are compiled each time."""
    return importlib.import_module("jax.experimental.serialize_executable")
