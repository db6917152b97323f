"""Tensors that hold no values, and record in a graph what is done to them.

They listen at torch's dispatcher, as ``make_fx`` does. That takes some 50 ms a trace, and every changed number
needs a new trace; this takes about 1 ms. What involves no symbol, such as ``exp(-dt / self.tau)``, is computed as
usual, once, and enters the graph as a number or a column.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch.engine.graph import Column, Graph, Node, Program
from cortorch.engine.trace.tensors import LightMode, Traced, UntraceableError, current


class Recorder(Graph):
    """A graph whose values are arrays of one `shape`, (trials, units)."""

    def __init__(self, shape: tuple[int, int], like: Tensor) -> None:
        super().__init__()
        self.shape = shape
        self.pools = False  #: whether values may be reduced over the units
        self.dtype = like.dtype
        self.device = like.device
        self.on_cpu = like.is_cpu

    def node(self, value: Any) -> int:
        """The node for an operand: a symbol, a number, or a tensor of settings."""
        if isinstance(value, Symbol):
            if value.graph is not self:
                raise UntraceableError("it keeps a variable from an earlier step. Declare it as state")
            return value.cell[0]
        if not isinstance(value, Tensor):
            return self.number(value)
        if not check.broadcasts(value.shape, self.shape):
            raise UntraceableError(f"it uses a tensor of shape {tuple(value.shape)}, not one value for each unit")
        reads = current.get()
        if value.numel() != 1:
            node = self.add(Node("read", (), self.column(value, Column("own"))))
        elif reads is not None and reads.is_live(value) and not self.on_cpu:
            node = self.add(Node("read", (), self.column(value, Column("shared"))))
        else:
            node = self.number(value.item())
            if reads is not None:
                reads.use(value)
                reads.unknown |= reads.is_live(value)
        return self.as_mask(node) if value.dtype == torch.bool else node

    def finish(self, *args: Any, **options: Any) -> Program:
        program = super().finish(*args, **options)
        sources = (self._laid_out(each) if isinstance(each, Tensor) else each for each in program.sources)
        return program._replace(sources=tuple(sources))

    def _laid_out(self, values: Tensor) -> Tensor:
        """A tensor of settings as a kernel reads it. One that is so already is not touched."""
        if values.dtype != self.dtype or values.device != self.device:
            values = values.to(self.device, self.dtype)
        if values.numel() == 1:
            return values.reshape(1)
        if values.ndim == 2:
            values = values.expand(-1, self.shape[1]).squeeze(0)
        return values if values.is_contiguous() else values.contiguous()

    def symbol(self, op: str, *operands: Any) -> Symbol:
        return Symbol(self, self.apply(op, *map(self.node, operands)))


class Symbol(Traced):
    graph: Recorder
    cell: list[int]  #: its node. Views share the list, so that they see each other's changes in place.

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @staticmethod
    def __new__(cls: Any, graph: Recorder, node: int, pooled: bool = False) -> Symbol:
        """One that is `pooled` has one value for all units, and so one column."""
        shape = (graph.shape[0], 1) if pooled else graph.shape
        dtype = torch.bool if graph.is_mask(node) else graph.dtype
        symbol = Tensor._make_wrapper_subclass(cls, shape, dtype=dtype, device=graph.device)
        symbol.graph, symbol.cell = graph, [node]
        return symbol

    def __init__(self, graph: Recorder, node: int, pooled: bool = False) -> None:
        pass

    def __repr__(self, **options: Any) -> str:  # type: ignore[override]
        return "<a variable, while its kernel is traced>"

    def __bool__(self) -> bool:
        raise UntraceableError("it branches on a variable, with `if`, `and`, `or`, `min` or `max`. Use torch.where")

    def _as_python(self, *args: Any, **kwargs: Any) -> Any:
        raise UntraceableError("it hands a variable to Python, `math` or NumPy. Use torch's functions")

    __float__ = __int__ = __index__ = __array__ = item = numpy = tolist = _as_python

    @classmethod
    def __torch_dispatch__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        name = function.overloadpacket.__name__
        options = kwargs or {}
        if name.endswith("_") and not name.endswith("__"):
            if not isinstance(args[0], Symbol):
                raise UntraceableError(f"`{name}` changes a tensor that is not one of the variables of `s`")
            result = _call(function, name[:-1], args, options)
            graph = args[0].graph
            convert = graph.as_mask if args[0].dtype == torch.bool else graph.as_number
            args[0].cell[0] = convert(graph.node(result))
            return args[0]
        result = _call(function, name, args, options)
        if isinstance(result, Symbol) and result.shape[1] != 1 and _is_pooled(name, args):
            cell, result = result.cell, Symbol(result.graph, result.cell[0], pooled=True)
            result.cell = cell
        return result


class Directly(LightMode):
    """Hands operations to the symbols. Torch's own way to do so begins with most of a second of imports."""

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if Symbol not in types:
            return function(*args, **(kwargs or {}))
        with self:
            return Symbol.__torch_dispatch__(function, types, args, kwargs)


def _is_pooled(name: str, args: Any) -> bool:
    """Whether the result of an operation has one column."""
    if name in ("expand", "view", "new_full", "new_zeros", "new_ones"):
        return tuple(args[1][1:]) == (1,)
    return name in _REDUCTIONS or all(x.shape[-1:] in ((), (1,)) for x in args if isinstance(x, Tensor))


def _call(function: Any, name: str, args: Any, options: dict[str, Any]) -> Any:
    graph = _graph_of([*args, *options.values()])
    if torch.Tag.nondeterministic_seeded in function.tags:
        raise UntraceableError(f"`{name}` draws from torch's generator. Use s.uniform(), s.normal() or s.poisson()")
    if name in _DIRECT and "out" not in options:
        return graph.symbol(_DIRECT[name], *args)
    fits = [
        type(x) in (Tensor, torch.nn.Parameter) and (name in _OPERATIONS or check.broadcasts(x.shape, graph.shape))
        for x in args
    ]
    operands = [Symbol(graph, graph.node(x)) if fit else x for x, fit in zip(args, fits, strict=True)]
    if name in _OPERATIONS and "out" not in options:
        return _OPERATIONS[name](graph, *operands, **options)
    if (result := function.decompose(*operands, **options)) is not NotImplemented:
        return result
    raise UntraceableError(f"`{name}` is not an element-wise operation that the kernels have")


def _graph_of(values: list[Any]) -> Recorder:
    flat = (item for value in values for item in (value if isinstance(value, list | tuple) else [value]))
    return next(item.graph for item in flat if isinstance(item, Symbol))


def _masks(*values: Any) -> bool:
    return all(isinstance(x, bool) or (isinstance(x, Tensor) and x.dtype == torch.bool) for x in values)


def _scaled(g: Recorder, x: Any, alpha: float) -> Any:
    return x if type(alpha) is int and alpha == 1 else g.symbol("mul", x, alpha)


def _greater(g: Recorder, x: Any, y: Any) -> Symbol:
    """``spike > 0`` is the mask that the spike was made from."""
    if not isinstance(y, Tensor) and y == 0 and g.is_binary(g.node(x)):
        return Symbol(g, g.as_mask(g.node(x)))
    return g.symbol("less", y, x)


def _where(g: Recorder, condition: Any, then: Any, otherwise: Any) -> Symbol:
    chosen = g.symbol("select", condition, then, otherwise)
    return Symbol(g, g.as_mask(g.node(chosen))) if _masks(then, otherwise) else chosen


def _bound(g: Recorder, op: str, x: Any, bound: Any) -> Any:
    """`op` passes on a NaN in its first operand alone, so one in a varying bound needs a check."""
    if bound is None:
        return x
    bounded = g.symbol(op, x, bound)
    return _where(g, bound != bound, bound, bounded) if isinstance(bound, Symbol) else bounded


def _clamp(g: Recorder, x: Any, min: Any = None, max: Any = None) -> Any:
    return _bound(g, "at_most", _bound(g, "at_least", x, min), max)


def _power(g: Recorder, x: Any, exponent: Any) -> Any:
    if isinstance(exponent, Tensor) or exponent not in (-2, -1, 0.5, 1, 2, 3, 4):
        return g.symbol("power", x, exponent)
    if exponent == 0.5:
        return g.symbol("sqrt", x)
    product = g.symbol("add", x, Symbol(g, g.zero))
    for _ in range(abs(int(exponent)) - 1):
        product = g.symbol("mul", product, x)
    return product if exponent > 0 else g.symbol("div", 1, product)


def _trunc(g: Recorder, x: Any) -> Any:
    return _where(g, x < 0, -(-x).floor(), x.floor())


def _round(g: Recorder, x: Any) -> Any:
    """Halves go to the even number, as in torch."""
    down = x.floor()
    rest, is_odd = x - down, (down * 0.5).floor() * 2 != down
    return _where(g, (rest > 0.5) | ((rest == 0.5) & is_odd), down + 1, down)


def _crosses_zero(g: Recorder, rest: Any, y: Any) -> Any:
    """Whether the `rest` of a division has the other sign than the divisor."""
    return (rest != 0) & ((rest < 0) != g.symbol("less", y, 0))


def _remainder(g: Recorder, x: Any, y: Any) -> Any:
    rest = g.symbol("fmod", x, y)
    return _where(g, _crosses_zero(g, rest, y), rest + y, rest)


def _divide(g: Recorder, x: Any, y: Any, rounding_mode: str | None = None) -> Any:
    quotient = g.symbol("div", x, y)
    if rounding_mode != "floor":
        return quotient if rounding_mode is None else _trunc(g, quotient)
    rest = g.symbol("fmod", x, y)  # as torch does it: the quotient may have been rounded up to a whole number
    whole = g.symbol("sub", g.symbol("sub", x, rest) / y, _crosses_zero(g, rest, y))
    return _where(g, g.symbol("equal", y, 0), quotient, _round(g, whole))


def _expm1(g: Recorder, x: Any) -> Any:
    """Kahan's form, which keeps its precision near 0."""
    grown = x.exp()
    return _where(g, x.abs() > 1, grown - 1, _where(g, grown == 1, x, (grown - 1) * x / grown.log()))


def _log1p(g: Recorder, x: Any) -> Any:
    whole = 1 + x
    return _where(g, whole == 1, x, _where(g, x > 1, whole.log(), whole.log() * x / (whole - 1)))


def _tanh(g: Recorder, x: Any) -> Any:
    less_one = _expm1(g, 2 * x.clamp(-20, 20))
    return less_one / (less_one + 2)


def _convert(g: Recorder, x: Symbol, dtype: torch.dtype | None = None, **options: Any) -> Any:
    """All numbers are held in the network's dtype."""
    if dtype in (torch.float16, torch.bfloat16) or options.get("device") not in (None, g.device):
        raise UntraceableError("it converts a variable to half precision or to another device")
    if not _masks(x) and dtype in (torch.float64, torch.int8, torch.uint8, torch.int16) and dtype != g.dtype:
        raise UntraceableError(f"it converts a variable to {dtype}, and a kernel has only the network's {g.dtype}")
    if (dtype or x.dtype) == torch.bool:
        return Symbol(g, g.as_mask(g.node(x)))
    number = Symbol(g, g.as_number(g.node(x)))
    return number if dtype is None or dtype.is_floating_point or _masks(x) else _trunc(g, number)


def _full(g: Recorder, like: Symbol, value: Any, **options: Any) -> Any:
    return _convert(g, Symbol(g, g.node(value)), options.get("dtype") or like.dtype)


def _view(g: Recorder, x: Symbol, shape: Any = None, **options: Any) -> Symbol:
    if shape is not None and tuple(shape) not in (g.shape, tuple(x.shape)):
        raise UntraceableError("it changes a variable's shape")
    view = Symbol(g, g.node(x))
    view.cell = x.cell
    return view


def _is_one_number(g: Recorder, value: Any) -> bool:
    op, _, slot = g.nodes[g.node(value)]
    return op == "number" or (op == "read" and g.columns[slot].place == "shared")


def _put(g: Recorder, x: Symbol, places: list[Any], value: Any, accumulate: bool = False) -> Any:
    """``x[mask] = number``."""
    if len(places) != 1 or not _masks(places[0]) or accumulate or not _is_one_number(g, value):
        raise UntraceableError("it assigns to part of a variable. Use torch.where")
    return _where(g, places[0], value, x)


def _logic(op: str) -> Callable[..., Any]:
    def apply(g: Recorder, *operands: Any) -> Any:
        if not _masks(*operands):
            raise UntraceableError("it works on the bits of a number")
        return g.symbol(op, *operands)

    return apply


def _pool(g: Recorder, op: str, x: Symbol, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Symbol:
    if not g.pools or not keepdim or list(dim if isinstance(dim, list) else [dim]) not in ([-1], [1]):
        allowed = "A neuron's step may take sum, mean, amax or amin over its population, with (-1, keepdim=True)"
        raise UntraceableError(f"it reduces over units in a way that the kernels cannot. {allowed}")
    if x.shape[1] == 1:
        return Symbol(g, g.as_number(g.node(x)))
    return g.symbol(op, x)


def _refuse_stored_reads(g: Recorder, *args: Any, **options: Any) -> Any:
    raise UntraceableError("it picks single values out of a variable. Use torch.where")


_REDUCTIONS = ("sum", "mean", "amax", "amin", "any")

#: Torch's operations that are one operation of the graph.
_DIRECT = {
    "neg": "neg", "abs": "absolute", "floor": "floor", "sqrt": "sqrt", "exp": "exp", "log": "log", "sin": "sin",
    "cos": "cos", "lt": "less", "le": "less_equal", "eq": "equal", "ne": "unequal", "logical_and": "both",
    "logical_or": "either", "logical_not": "invert", "fmod": "fmod",
}  # fmt: skip

#: The rest, in terms of those.
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": lambda g, x, y, alpha=1: g.symbol("either" if _masks(x, y) else "add", x, _scaled(g, y, alpha)),
    "sub": lambda g, x, y, alpha=1: g.symbol("sub", x, _scaled(g, y, alpha)),
    "rsub": lambda g, x, y, alpha=1: g.symbol("sub", y, _scaled(g, x, alpha)),
    "mul": lambda g, x, y: g.symbol("both" if _masks(x, y) else "mul", x, y),
    "div": _divide,
    "floor_divide": lambda g, x, y: _divide(g, x, y, "floor"),
    "remainder": _remainder,
    "reciprocal": lambda g, x: g.symbol("div", 1, x),
    "rsqrt": lambda g, x: g.symbol("div", 1, x.sqrt()),
    "pow": _power,
    "addcmul": lambda g, x, y, z, value=1: x + _scaled(g, y * z, value),
    "addcdiv": lambda g, x, y, z, value=1: x + _scaled(g, y / z, value),
    "lerp": lambda g, x, y, weight: x + weight * (y - x),
    "gt": _greater,
    "ge": lambda g, x, y: g.symbol("less_equal", y, x),
    "bitwise_and": _logic("both"),
    "bitwise_or": _logic("either"),
    "bitwise_not": _logic("invert"),
    "bitwise_xor": _logic("unequal"),
    "logical_xor": lambda g, x, y: (x != 0) != (y != 0),
    "isnan": lambda g, x: x != x,
    "isinf": lambda g, x: x.abs() == math.inf,
    "where": _where,
    "masked_fill": lambda g, x, mask, value: _where(g, mask, value, x),
    "index_put": _put,
    "index": _refuse_stored_reads,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda g, x, bound: _clamp(g, x, None, bound),
    "hardtanh": lambda g, x, low=-1, high=1: _clamp(g, x, low, high),
    "maximum": _clamp,
    "minimum": lambda g, x, bound: _clamp(g, x, None, bound),
    "relu": lambda g, x: _clamp(g, x, 0),
    "leaky_relu": lambda g, x, slope=0.01: _where(g, x > 0, x, x * slope),
    "sign": lambda g, x: g.symbol("sub", x > 0, x < 0),
    "sgn": lambda g, x: g.symbol("sub", x > 0, x < 0),
    "heaviside": lambda g, x, at_zero: _where(g, x == 0, at_zero, x > 0),
    "ceil": lambda g, x: -(-x).floor(),
    "trunc": _trunc,
    "frac": lambda g, x: x - _trunc(g, x),
    "round": _round,
    "expm1": _expm1,
    "exp2": lambda g, x: (x * math.log(2)).exp(),
    "log1p": _log1p,
    "log2": lambda g, x: x.log() / math.log(2),
    "log10": lambda g, x: x.log() / math.log(10),
    "sigmoid": lambda g, x: g.symbol("div", 1, 1 + (-x).exp()),
    "silu": lambda g, x: x * x.sigmoid(),
    "softplus": lambda g, x, beta=1, top=20: _where(g, x * beta > top, x, (x * beta).exp().log1p() / beta),
    "tanh": _tanh,
    "sinh": lambda g, x: (x.expm1() - (-x).expm1()) / 2,
    "cosh": lambda g, x: (x.exp() + (-x).exp()) / 2,
    "tan": lambda g, x: x.sin() / x.cos(),
    "sum": lambda g, *args, **options: _pool(g, "pool_sum", *args, **options),
    "mean": lambda g, x, *args, **options: _pool(g, "pool_sum", x, *args, **options) / x.shape[1],
    "amax": lambda g, *args, **options: _pool(g, "pool_max", *args, **options),
    "amin": lambda g, x, *args, **options: -_pool(g, "pool_max", -x, *args, **options),
    "any": lambda g, x, *args, **options: _pool(g, "pool_max", x != 0, *args, **options) != 0,
    "_to_copy": _convert,
    "clone": _convert,
    "copy": lambda g, x, source, non_blocking=False: source,
    "fill": _full,
    "zero": lambda g, x: _full(g, x, 0),
    "full_like": _full,
    "zeros_like": lambda g, x, **options: _full(g, x, 0, **options),
    "ones_like": lambda g, x, **options: _full(g, x, 1, **options),
    "new_full": lambda g, x, shape, value, **options: _full(g, x, value, **options),
    "new_zeros": lambda g, x, shape, **options: _full(g, x, 0, **options),
    "new_ones": lambda g, x, shape, **options: _full(g, x, 1, **options),
    **dict.fromkeys(("detach", "alias", "expand", "view"), _view),
}
