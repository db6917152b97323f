"""Values for each synapse that are kept as factors, for as long as the code that works on them allows.

What ``on_settled`` reads of sources and targets has a row for each stimulus. Written out for each synapse, that is a
batch of matrices. As factors, the mean over the batch is one matrix product.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

Side = Literal["source", "target"]
_MOST_TERMS = 8
_WORTH_A_MATRIX = 50  # pairs for each synapse, up to which a product over all pairs is the faster


class Wired(Protocol):
    """How a projection's synapses lie. The last axis is the neurons', or the synapses'."""

    in_features: int
    out_features: int
    _layout: Any
    pre: Tensor
    post: Tensor

    def _count(self) -> int: ...
    def _spread(self, side: Side, values: Tensor) -> Tensor: ...


class Term(NamedTuple):
    """A product. A factor that is None is 1."""

    own: Tensor | None = None  #: (1 or rows, synapses or 1)
    source: Tensor | None = None  #: (rows, sources)
    target: Tensor | None = None  #: (rows, targets)

    def times(self, other: Term) -> Term:
        return Term(*(a if b is None else b if a is None else a * b for a, b in zip(self, other, strict=True)))


class Factored(Tensor):
    """A sum of terms, which passes for a tensor (rows, synapses)."""

    wired: Wired
    terms: list[Term]

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @staticmethod
    def __new__(cls: Any, wired: Wired, terms: list[Term]) -> Factored:
        factors = [factor for term in terms for factor in term if factor is not None]
        shape = (torch.broadcast_shapes(*(factor.shape[:1] for factor in factors))[0], wired._count())
        made = Tensor._make_wrapper_subclass(cls, shape, dtype=factors[-1].dtype, device=factors[-1].device)
        made.wired, made.terms = wired, terms
        return made

    def __init__(self, wired: Wired, terms: list[Term]) -> None:
        pass

    def __repr__(self, **options: Any) -> str:  # type: ignore[override]
        return repr(written_out(self))

    def tolist(self) -> Any:
        return written_out(self).tolist()

    @classmethod
    def __torch_dispatch__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        name, options = function.overloadpacket.__name__, kwargs or {}
        tensors = [leaf for leaf in tree_leaves((args, options)) if isinstance(leaf, Tensor)]
        wired = next(tensor.wired for tensor in tensors if isinstance(tensor, Factored))
        if function._schema.is_mutable and isinstance(args[0], Factored):
            args[0].terms = [Term(function(written_out(args[0]).clone(), *tree_map(written_out, args[1:]), **options))]
            return args[0]
        if (torch.Tag.pointwise in function.tags or name == "_to_copy") and not function._schema.is_mutable:
            for side in ("source", "target"):
                if all(_is_shared(tensor) or of_side(tensor, side) is not None for tensor in tensors):
                    given = tree_map(lambda x, side=side: of_side(x, side) if isinstance(x, Factored) else x, args)
                    return on_side(wired, side, function(*given, **options))
            if not options and (terms := _combined(name, [_terms(arg, tensors[0]) for arg in args])):
                return Factored(wired, terms)
        return function(*tree_map(written_out, args), **tree_map(written_out, options))


def on_side(wired: Wired, side: Side, values: Tensor) -> Factored:
    """`values` has one for each of that side's neurons."""
    return Factored(wired, [Term(**{side: values})])


def of_side(value: object, side: Side) -> Tensor | None:
    """Its values for each of that side's neurons, if it depends on nothing else."""
    if not isinstance(value, Factored) or len(value.terms) != 1:
        return None
    (term,) = value.terms
    return getattr(term, side) if sum(factor is not None for factor in term) == 1 else None


def _is_shared(tensor: Tensor) -> bool:
    """Whether all synapses have the same value."""
    return not isinstance(tensor, Factored) and tensor.ndim <= 2 and tensor.shape[-1:] in ((), (1,))


def _terms(value: object, like: Tensor) -> list[Term] | None:
    if isinstance(value, Factored):
        return value.terms if value.is_floating_point() else None
    if isinstance(value, int | float):
        return (
            [Term(torch.full((1, 1), value, dtype=like.dtype, device=like.device))]
            if like.is_floating_point()
            else None
        )
    fits = isinstance(value, Tensor) and value.ndim <= 2 and value.dtype == like.dtype and value.is_floating_point()
    return [Term(torch.atleast_2d(value).to(like.device, copy=True))] if fits else None  # type: ignore[no-untyped-call]


def _combined(name: str, operands: list[list[Term] | None]) -> list[Term] | None:
    """The terms of a sum or a product, or None for anything else."""
    if len(operands) != 2 or None in operands:
        return None
    first, second = (list(terms or ()) for terms in operands)
    if name == "div" and len(second) == 1:
        name, second = "mul", [Term(*(None if factor is None else 1 / factor for factor in second[0]))]
    if name in ("sub", "rsub"):
        first, second = (first, second) if name == "sub" else (second, first)
        name, second = "add", [_negated(term) for term in second]
    terms = first + second if name == "add" else [a.times(b) for a in first for b in second] if name == "mul" else []
    return terms if len(terms) <= _MOST_TERMS else None


def _negated(term: Term) -> Term:
    field = next(name for name, factor in term._asdict().items() if factor is not None)
    return term._replace(**{field: -getattr(term, field)})


def _add_up(value: Factored, of_term: Callable[[Term], Tensor]) -> Tensor:
    first, *rest = map(of_term, value.terms)
    return sum(rest, first)


def _each(wired: Wired, term: Term) -> Tensor:
    sides = (None if factor is None else wired._spread(side, factor) for side, factor in _sides(term))
    first, *rest = (factor for factor in (term.own, *sides) if factor is not None)
    for factor in rest:
        first = first * factor
    return first


def _sides(term: Term) -> tuple[tuple[Side, Tensor | None], ...]:
    return ("source", term.source), ("target", term.target)


def written_out(value: Any) -> Any:
    """An ordinary tensor in the place of a factored one."""
    if not isinstance(value, Factored):
        return value
    return _add_up(value, lambda term: _each(value.wired, term)).expand(value.shape)


def repeated(value: Tensor, times: int) -> Tensor:
    """Its rows so many times over."""
    if not isinstance(value, Factored):
        return value.repeat(times, 1)
    terms = [Term(*(x if x is None or len(x) == 1 else x.repeat(times, 1) for x in term)) for term in value.terms]
    return Factored(value.wired, terms)


def summed_rows(value: Tensor, groups: int) -> Tensor:
    """The rows are (count × `groups`). It gives each group's sum over the count: (groups, synapses)."""

    def plainly(values: Tensor) -> Tensor:
        values = values.expand(rows, *values.shape[1:])
        return values.unflatten(0, (rows // groups, groups)).sum(0)

    rows = len(value)
    if not isinstance(value, Factored):
        return plainly(value)
    wired = value.wired
    for side in ("source", "target"):
        if (values := of_side(value, side)) is not None:
            return on_side(wired, side, plainly(values))

    def of_term(term: Term) -> Tensor:
        if term.own is not None and len(term.own) > 1:
            return plainly(_each(wired, term))
        if term.source is None or term.target is None:
            sides = {side: None if factor is None else plainly(factor) for side, factor in _sides(term)}
            scale = rows // groups if term.source is None and term.target is None else 1
            return scale * _each(wired, term._replace(**sides))
        if wired._count() * _WORTH_A_MATRIX < wired.in_features * wired.out_features:
            return plainly(_each(wired, term))
        source, target = (f.expand(rows, -1).unflatten(0, (-1, groups)) for f in (term.source, term.target))
        matrices = target.permute(1, 2, 0) @ source.transpose(0, 1)
        product = matrices.flatten(1) if wired._layout == "rows" else matrices[:, wired.post, wired.pre]
        return product if term.own is None else product * term.own

    return _add_up(value, of_term).expand(groups, wired._count())
