"""How a spiking projection stores its synapses: who reaches whom, how late and how strongly."""

from __future__ import annotations

import copy
import os
import zlib
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from cortorch._util import checks as check
from cortorch._util.devices import as_float64
from cortorch._util.random import Device, Seed, derive, draw_seed
from cortorch.functional.connectivity import Layout, Sources, Timing
from cortorch.functional.sheets import Sheet, Windows
from cortorch.functional.time import to_steps
from cortorch.nn import _part, _windowed
from cortorch.nn._generate import MAX_DELAY, Recipe, Values, draw_now, evaluate, is_shared, kept, look_early
from cortorch.nn._part import Part
from cortorch.nn._settings import STEP_LENGTH, Rules
from cortorch.nn.base import is_from_outside
from cortorch.wiring import OtherNeurons, Twins, Window, Wiring

WIRING = ("pre", "pre_start", "post", "delays")
_STORED = (*WIRING, "weight")
_PIECE = 2**20  # weights of a matrix that are drawn at a time
_MOST = 2**31 - 1  # units, and synapses in one projection


class LeftOut(NamedTuple):
    """The pairs that a rule with ``self_connections=False`` leaves out, or will."""

    twins: Twins
    between_populations: bool  #: whether it is meant to where sources and targets are different neurons


class Connections(Part):
    """Synapses that are given one by one keep their order, and hold `pre`. Those that a rule draws are sorted by
    source, and hold only where each source begins, in `pre_start`. There, a shared delay or weight is held once.

    All pairs of a synapse that has no use for spikes are a matrix, which holds neither `pre` nor `post`. Nor do its
    windows. One that uses another's weights holds nothing but its delays.
    """

    post: Tensor
    delays: Tensor
    weight: Tensor
    pre: Tensor
    plastic: bool
    _layout: Layout = "listed"
    _windows: Windows | None = None
    _sheets: tuple[Sheet, ...] = ()  #: of windows that were listed
    _transposed = False  #: whether its sources are its lender's targets
    _recipe: Recipe | None = None
    _left_out: LeftOut | None = None
    _cache: Any
    _SETTINGS: Rules = {"dt": STEP_LENGTH}

    def __init__(self, in_features: int, out_features: int, plastic: bool, dt: float) -> None:
        super().__init__()
        self.in_features = check.count(self, "in_features", in_features, 1, _MOST)
        self.out_features = check.count(self, "out_features", out_features, 1, _MOST)
        self.plastic = plastic
        self.dt = dt

    def _connect(
        self,
        delays: Values,
        weight: Values | None,
        *,
        sheets: tuple[int, int],
        wiring: Any,
        mask: Tensor | None,
        indices: Tensor | None,
        generator: Seed,
        device: Device,
        dtype: torch.dtype,
    ) -> None:
        if sum(choice is not None for choice in (wiring, mask, indices)) > 1:
            raise check.fail(self, "give only one of wiring, mask and indices.")
        windows = _windowed.windows_of(self, sheets, wiring, dtype) if isinstance(wiring, Window) else None
        if wiring is not None and not isinstance(wiring, Wiring | Window):
            indices, entries = self._from_sparse(wiring)
            weight = entries if weight is None else weight
        weight = self._default_weight() if weight is None else weight
        values = {"delays": self._values("delays", delays), "weight": self._values("weight", weight)}
        self._trainable = {name: value for name, value in values.items() if self._is_trained(name, value)}
        self._listed = indices is not None
        if windows and self._may_be_a_matrix() and is_shared(values["delays"]):
            self._fill_windows(windows, values["delays"], values["weight"], generator, device, dtype)
            return
        if windows:
            indices = self._list_windows(windows, values)
        if isinstance(wiring, Wiring):
            device = torch.get_default_device() if device is None else torch.device(device)
            delays, weight = map(kept, values.values())
            self._plan(Recipe(copy.copy(wiring), 0, delays, weight, draw_seed(generator), device, dtype))
            if any(getattr(value, "requires_grad", False) for value in values.values()):
                self._build()  # an optimiser must find it among the parameters at once
            return
        if mask is None and indices is None and self._may_be_a_matrix() and is_shared(values["delays"]):
            self._fill_matrix(values["delays"], values["weight"], generator, device, dtype)
            return
        post, pre = self._pairs(mask, indices)
        self.register_buffer("pre", pre.to(torch.int32, copy=True))
        self.register_buffer("post", post.to(torch.int32, copy=True))
        seed = None if generator is None else draw_seed(generator)
        for name, value in values.items():
            each = self._each(name, value, indices is None, None if seed is None else derive(seed, name))
            self.register_buffer(name, each.to(pre.device, dtype, copy=True))
        self._finish(device)

    def _fill_matrix(self, delays: Values, weight: Values, generator: Seed, device: Device, dtype: torch.dtype) -> None:
        size = (self.out_features, self.in_features)
        check.fits(self, f"{size[0]:,} x {size[1]:,} weights", 2 * dtype.itemsize * size[0] * size[1])
        check.count(self, "the number of synapses", size[0] * size[1], 1, _MOST)
        self._layout = "rows"
        self.register_buffer("delays", as_float64(delays).detach().to(torch.get_default_device(), dtype, copy=True))
        self.register_buffer("weight", torch.empty(size[0] * size[1], dtype=dtype))
        if isinstance(weight, Tensor) and weight.ndim:
            check.shape(self, "weight", weight, size)
        if isinstance(weight, Tensor) or is_shared(weight):
            self.weight.view(size).copy_(as_float64(weight).detach() if is_shared(weight) else weight.detach())  # type: ignore[union-attr]
        else:
            seed = None if generator is None else draw_seed(generator)
            for first in range(0, len(self.weight), _PIECE):
                own = torch.arange(first, min(first + _PIECE, len(self.weight)), device=self.weight.device)
                noise = None if seed is None else derive(seed, "weight", first)
                self.weight[own] = evaluate(self, "weight", weight, own % size[1], own // size[1], noise).to(
                    self.weight
                )
        self._finish(device)

    def _fill_windows(
        self, windows: Windows, delays: Values, weight: Values, generator: Seed, device: Device, dtype: torch.dtype
    ) -> None:
        self._layout, self._windows, self._listed = "windows", windows, True
        with torch.device("cpu"):
            start = _windowed.starting_weights(
                self, windows, weight, None if generator is None else draw_seed(generator)
            )
        if "weight" in self._trainable and not isinstance(weight, nn.Parameter):
            self._trainable["weight"] = start
        self.register_buffer("delays", as_float64(delays).detach().to(torch.get_default_device(), dtype, copy=True))
        self.register_buffer("weight", start.detach().to(self.delays, copy=True).contiguous())
        self._finish(device)

    def _list_windows(self, windows: Windows, values: dict[str, Values]) -> Tensor:
        """Spikes find their synapses through a list, and so do uneven delays. It returns the indices."""
        if windows.outline.shared:
            need = "Shared weights need a synapse with on_step, such as LinearSynapse, and one delay"
            raise check.fail(self, f"{need}. Spikes are then s.source.output, and it learns in on_settled.")
        check.fits(self, f"a list of {windows.synapses:,} synapses", 80 * windows.synapses)
        self._listed, self._sheets = True, (windows.source, windows.target)
        for name, value in values.items():
            if isinstance(value, Tensor) and value.ndim:
                values[name] = _windowed.starting_weights(self, windows, value, None)
                if name in self._trainable and not isinstance(value, nn.Parameter):
                    self._trainable[name] = values[name]
        return torch.stack(_windowed.ends(windows)[::-1])

    def _borrow(self, lender: Connections, transposed: bool, delays: Values) -> None:
        sizes = (lender.out_features, lender.in_features) if transposed else (lender.in_features, lender.out_features)
        if sizes != (self.in_features, self.out_features):
            hint = "" if sizes[::-1] != (self.in_features, self.out_features) else " Did you mean to add or drop .T?"
            raise check.fail(self, f"it shares weights from {sizes[0]} sources to {sizes[1]} targets.{hint}")
        if lender._lender is not None:
            lender, transposed = lender._lender, transposed != lender._transposed
        if lender._windows:
            raise check.fail(self, "the weights of windows cannot be shared with another synapse.")
        if not is_shared(delays):
            raise check.fail(self, "one that shares another's weights takes one number for its delays.")
        if lender._layout != "listed" and not self._may_be_a_matrix():
            raise check.fail(self, "it handles spikes, so it can share only weights that have a mask or a wiring.")
        self._modules["shared_with"], self._transposed = lender, transposed
        self._layout = "columns" if transposed and lender._layout == "rows" else lender._layout
        self.register_buffer("delays", as_float64(delays).detach().to(lender.weight, copy=True))
        self._route()

    @property
    def _lender(self) -> Any:
        """The synapse whose weights it uses, or None."""
        return vars(self).get("_modules", {}).get("shared_with")

    @property
    def _weights(self) -> Tensor:
        """`weight` as (synapses,), or one for all."""
        return self.weight

    def _inner_with(self, name: str) -> nn.Module | None:
        return super()._inner_with(name) if self._lender is None else None

    def children(self) -> Iterator[nn.Module]:
        """Without the one whose weights it shares, which its `eval()` must not stop."""
        return (child for child in super().children() if child is not self._lender)

    def _may_be_a_matrix(self) -> bool:
        raise NotImplementedError

    def _shares_weights(self) -> bool:
        return self._windows is not None and self._windows.outline.shared

    def _weight_count(self) -> int:
        return self._count() if self._windows is None else self._windows.weights

    def _each_weight(self, stored: Tensor) -> Tensor:
        """From (rows, weights) to (rows, synapses)."""
        return self._windows.spread("tap", stored) if self._windows and self._shares_weights() else stored

    def _as_stored(self, stored: Tensor, each: Tensor) -> Tensor:
        """The weights that take the place of the `stored` ones, if `each` synapse is given a value."""
        return self._windows.pooled(stored, each) if self._windows and self._shares_weights() else each

    def _count(self) -> int:
        if self._windows:
            return self._windows.synapses
        return len(self.post) if self._layout == "listed" else self.in_features * self.out_features

    def _spread(self, side: Literal["source", "target"], values: Tensor) -> Tensor:
        """From (rows, the neurons of that side) to (rows, synapses)."""
        if self._windows:
            return self._windows.spread(side, values)
        if self._layout == "listed":
            return values[:, self.pre if side == "source" else self.post]
        others = self.out_features if side == "source" else self.in_features
        is_inner = (side == "source") == (self._layout == "rows")
        return values.repeat(1, others) if is_inner else values.repeat_interleave(others, 1)

    def _sum_by_target(self, values: Tensor) -> Tensor:
        """From (rows, synapses) to (rows, targets)."""
        if self._windows:
            return self._windows.reduce("sum", values)
        if self._layout == "listed":
            return values.new_zeros(len(values), self.out_features).index_add_(1, self.post, values)
        if self._layout == "rows":
            return values.unflatten(1, (self.out_features, self.in_features)).sum(2)
        return values.unflatten(1, (self.in_features, self.out_features)).sum(1)

    def _is_trained(self, name: str, value: Values) -> bool:
        """What is only computed from a Parameter is a mere starting value for a local rule."""
        if not isinstance(value, Tensor) or not (value.requires_grad or isinstance(value, nn.Parameter)):
            return False
        if self.plastic and not self._registers_tensors and isinstance(value, nn.Parameter):
            check.warn(
                self, f"its rule learns, so no gradient trains the Parameter given as {name}. Use plastic=False."
            )
            return False
        return isinstance(value, nn.Parameter) or not (self.plastic and self._has_handlers())

    def _has_handlers(self) -> bool:
        raise NotImplementedError

    def _default_weight(self) -> float:
        return 1.0

    def _values(self, name: str, value: Any) -> Values:
        if isinstance(value, np.ndarray | list | tuple):
            return torch.as_tensor(np.asarray(value, np.float64))
        if not (is_shared(value) or isinstance(value, Tensor | Distribution) or callable(value)):
            forms = "a number, a tensor, a torch distribution, or a function of (pre, post)"
            raise check.fail(self, f"{name} must be {forms}, got {type(value).__name__}.")
        return value

    def _from_sparse(self, matrix: Any) -> tuple[Tensor, Tensor]:
        if not hasattr(matrix, "tocoo"):
            kinds = "a rule from cortorch.wiring or a SciPy sparse matrix"
            raise check.fail(self, f"wiring must be {kinds}, got {type(matrix).__name__}. A dense one goes in mask.")
        if tuple(matrix.shape) != (size := (self.out_features, self.in_features)):
            hint = " Did you mean wiring.T?" if tuple(matrix.shape) == size[::-1] else ""
            raise check.fail(self, f"wiring must have shape (targets, sources) = {size}, got {matrix.shape}.{hint}")
        entries = matrix.tocoo()
        indices = torch.from_numpy(np.stack([entries.row, entries.col]).astype(np.int64))
        return indices, torch.from_numpy(entries.data.astype(np.float64))

    def _pairs(self, mask: Tensor | None, indices: Tensor | None) -> tuple[Tensor, Tensor]:
        """Each synapse's target and source."""
        size = (self.out_features, self.in_features)
        if indices is not None:
            check.shape(self, "indices", indices, (2, "synapses"))
            if indices.is_floating_point():
                raise check.fail(self, f"indices must be integers, got {indices.dtype}.")
            check.bounded(self, "the neurons in indices[0]", indices[0], 0, size[0] - 1)
            check.bounded(self, "the sources in indices[1]", indices[1], 0, size[1] - 1)
            return indices[0], indices[1]
        if mask is not None:
            check.shape(self, "mask", mask, size)
            return mask.nonzero(as_tuple=True)  # type: ignore[return-value]
        check.fits(self, f"{size[0]:,} x {size[1]:,} synapses (`wiring` gives sparse ones)", 80 * size[0] * size[1])
        every = torch.arange(size[0] * size[1])
        return every // size[1], every % size[1]

    def _each(self, name: str, value: Values, dense: bool, seed: int | None = None) -> Tensor:
        """One value for each synapse. A tensor is a matrix if `dense`, and a list otherwise."""
        if is_shared(value):
            return as_float64(value).detach().expand(self._count()).contiguous()
        if isinstance(value, Tensor):
            check.shape(self, name, value, (self.out_features, self.in_features) if dense else self.post.shape)
            if not dense:
                return value.detach()
        return evaluate(self, name, value, self.pre.long(), self.post.long(), seed)

    def _plan(self, recipe: Recipe) -> None:
        """Check what can be checked now, and leave the drawing until the synapses are needed."""
        for name, value in (("delays", recipe.delays), ("weight", recipe.weight)):
            if isinstance(value, Tensor) and value.ndim:
                check.shape(self, name, value, (self.out_features, self.in_features))
        if is_shared(recipe.delays):
            check.number(self, "delays", float(recipe.delays), 0, MAX_DELAY)  # type: ignore[arg-type]
        if is_shared(recipe.weight):
            self._check_weight(as_float64(recipe.weight))
        self._recipe = recipe._replace(expected=recipe.rule._expected(self.in_features, self.out_features))
        if "WORLD_SIZE" not in os.environ:  # a rank may come to hold only a part
            check.fits(self, f"{self._recipe.expected:,.0f} synapses", self._bytes_to_build(recipe.dtype))
        with torch.device("cpu"), torch.inference_mode(False):
            early = look_early(self, self._recipe, self.in_features, self.out_features, self.dt)
        self._recipe = self._recipe._replace(early=early)
        if not getattr(recipe.rule, "self_connections", True):
            self._left_out = LeftOut(Twins(), not isinstance(recipe.rule, OtherNeurons))

    def _bytes_to_build(self, dtype: torch.dtype) -> float:
        if self._recipe is None:
            return 0
        columns = (not is_shared(self._recipe.delays)) + (self.plastic or not is_shared(self._recipe.weight))
        return self._recipe.expected * (4 + columns * dtype.itemsize) + 16 * self.in_features

    def _build(
        self, dtype: torch.dtype | None = None, own: range | None = None, advance: Callable[[int], object] = int
    ) -> None:
        """Draw the wiring, if that is still to do. `own` keeps only the synapses onto those targets."""
        if self._recipe is None:
            return
        recipe = self._recipe._replace(dtype=dtype or self._recipe.dtype)
        own = range(self.out_features) if own is None else own
        share = len(own) / self.out_features
        check.fits(self, f"{share * recipe.expected:,.0f} synapses", share * self._bytes_to_build(recipe.dtype))
        if share * recipe.expected > 0.999 * _MOST:
            raise check.fail(self, f"a projection has at most {_MOST:,} synapses. Split it by slices of its source.")
        with torch.device("cpu"), torch.inference_mode(False):
            stored, twins = draw_now(self, recipe, self.in_features, self.out_features, own, self.dt, advance)
            for name, value in (("delays", recipe.delays), ("weight", recipe.weight)):
                if name not in stored:
                    stored[name] = torch.tensor(float(value), dtype=recipe.dtype)  # type: ignore[arg-type]
        self._check_weight(stored["weight"])
        self._recipe = None
        if self._left_out is not None:
            self._left_out = self._left_out._replace(twins=twins)
        for name in ("pre_start", "post", "delays", "weight"):
            self.register_buffer(name, stored[name])
        self._finish(recipe.device)

    def _finish(self, device: Device) -> None:
        self._unshare_weight()
        self._check_weight(self.weight)
        listed = vars(self).pop("_listed")
        for name, given in vars(self).pop("_trainable").items():
            if name == "delays" and _part.defines(self, "on_step"):
                raise check.fail(self, "the delays of an on_step are whole steps, and get no gradient. Detach them.")
            values = getattr(self, name).expand(self._weight_count()).clone()
            if isinstance(given, nn.Parameter):
                setattr(self, name, nn.Parameter(values))
            else:  # its gradient goes on to what it was computed from
                each = (
                    given if listed or not given.ndim else given[self.post.to(given.device), self.pre.to(given.device)]
                )
                self._buffers[name] = values + (each - each.detach()).to(values)
        self._route()
        self.to(device)

    def _unshare_weight(self) -> None:
        if self.plastic and self._lender is None and self.weight.ndim == 0:
            self.weight.data = self.weight.data.expand(len(self.post)).clone()

    def _check_weight(self, weight: Tensor) -> None:
        check.bounded(self, "weight", weight)

    def _route(self) -> None:
        """Check the wiring, and bring what depends on it up to date."""
        raise NotImplementedError

    def __getattr__(self, name: str) -> Any:
        if name in ("weight", "pre", "post") and (lender := self._lender) is not None:
            if name == "weight":
                return lender._weights
            return getattr(lender, {"pre": "post", "post": "pre"}.get(name, name) if self._transposed else name)
        if name in ("pre", "post") and self._layout != "listed":
            size = self.in_features if name == "pre" else self.out_features
            numbers = torch.arange(size, dtype=torch.int32, device=self.weight.device)
            return self._spread("source" if name == "pre" else "target", numbers[None])[0]
        if name in _STORED and self._recipe is not None:
            self._build()
        if name in WIRING and self._cache and self._cache.seal and not torch.compiler.is_compiling():
            self._cache.seal.opened |= is_from_outside()
        if name == "pre" and "pre_start" in self._buffers:
            return self._sources().each()
        if name in ("fields", "offsets") and self._windows and name not in {**self._buffers, **self._parameters}:
            return getattr(self, f"_{name}")  # as methods, they would take these names from every subclass
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("weight", "pre", "post") and self._lender is not None:
            raise check.fail(self, f"it shares another synapse's {name}. Set it there.")
        if name in ("pre", "post") and self._layout != "listed":
            raise check.fail(self, "it stores no indices. For other wiring, make it with mask=, indices= or wiring=.")
        if name == "weight" and self._windows and type(value) is Tensor and value.shape == self._windows.picture_shape:
            value = self._windows.from_pictures(self, value)
        if name in _STORED:
            self._build()
            if isinstance(value, int | float):
                value = torch.full_like(getattr(self, name), value)
            elif name in ("weight", "delays") and is_from_outside():
                value = self._as_its_own(name, value)
            if name == "pre":
                self._buffers.pop("pre_start", None)
                self._buffers.setdefault("pre", None)
        super().__setattr__(name, value)

    def _as_its_own(self, name: str, value: Any) -> Any:
        """Weights or delays that a user assigns take the module's dtype and device, and do not set those."""
        like = getattr(self, name)
        if isinstance(value, np.ndarray | list | tuple):
            value = torch.tensor(np.asarray(value))
        if type(value) is not Tensor or like.is_meta:
            return value
        return (value if self._is_trained(name, value) else value.detach() if value.requires_grad else value).to(like)

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        self._build()
        return super()._apply(*args, **kwargs)

    def _save_to_state_dict(self, *args: Any) -> None:
        self._build()
        super()._save_to_state_dict(*args)

    def _adopt_shapes(self, state_dict: dict[str, Tensor], prefix: str) -> bool:
        """Make room for saved wiring, which another seed will have made of another size. Says whether there is any."""
        self._build()
        saved = {name: state_dict[prefix + name] for name in _STORED if prefix + name in state_dict}
        if len(saved) != 4 or self._layout != "listed" or any(value.ndim > 1 for value in saved.values()):
            return False
        for name in ("pre", "pre_start"):
            if name not in saved:
                self._buffers.pop(name, None)
            elif name not in self._buffers:
                self._buffers[name] = torch.empty_like(saved[name], device=self.post.device)
        for name, value in saved.items():
            if value.shape != (own := getattr(self, name)).shape:
                own.data = own.new_empty(value.shape)
        return True

    def _stamp(self) -> tuple[tuple[Any, ...], list[Tensor]]:
        """Changes whenever the wiring does. Holding the tensors keeps their ids from being used again."""
        self._build()
        tensors = [getattr(self, name) for name in WIRING if name in self._buffers or name in self._parameters]
        tensors = tensors if self._lender is None else self._lender._stamp()[1] + tensors
        marks = [(id(tensor), tensor.dtype, None if tensor.is_inference() else tensor._version) for tensor in tensors]
        return (self.dt, self.in_features, self.out_features, *marks), tensors

    def _check_wiring(self) -> None:
        matrix = "columns" if self._transposed else "rows"
        check.choice(self, "layout", self._layout, ("windows",) if self._windows else ("listed", matrix))
        if self._windows and (self._windows.source, self._windows.target) != (self.in_features, self.out_features):
            raise check.fail(self, "its sizes are not those of its sheets.")
        if self._lender is not None:
            if not isinstance(self._lender, Connections) or {*self._buffers, *self._parameters} & {*_STORED} - {
                "delays"
            }:
                raise check.fail(self, "one that shares another synapse's weights can hold no wiring of its own.")
            sizes = self._lender.in_features, self._lender.out_features
            fits = sizes[:: -1 if self._transposed else 1] == (self.in_features, self.out_features)
            fits = fits and not (self._windows or self._lender._windows)
            if not fits or (self._layout == "listed") != (self._lender._layout == "listed"):
                raise check.fail(self, "its sizes are not those of the synapse whose weights it shares.")
            return self._lender._check_wiring()
        if self._layout != "listed":
            return check.shape(self, "weight", self._weights, (self._weight_count(),))
        check.shape(self, "post", self.post, ("synapses",))
        check.bounded(self, "post", self.post, 0, self.out_features - 1)
        for name in ("pre", "pre_start", "post"):
            if name in self._buffers and getattr(self, name).is_floating_point():
                raise check.fail(self, f"{name} must hold integers, got {getattr(self, name).dtype}.")
        if "pre_start" not in self._buffers:
            check.shape(self, "pre", self.pre, self.post.shape)
            check.bounded(self, "pre", self.pre, 0, self.in_features - 1)
            return
        starts = self.pre_start
        check.shape(self, "pre_start", starts, (self.in_features + 1,))
        if check.has_values(starts) and (starts[0] != 0 or starts[-1] != len(self.post) or starts.diff().min() < 0):
            raise check.fail(self, "pre_start must rise from 0 to the number of synapses.")

    def _sources(self) -> Sources:
        if self._layout != "listed":
            return Sources(torch.zeros(0, dtype=torch.int32, device=self.weight.device), False, 0)
        is_sorted = "pre_start" in self._buffers
        return Sources(self.pre_start if is_sorted else self.pre, is_sorted, len(self.post))

    def _measure(self, delays: Tensor) -> Timing:
        if delays.ndim and self._layout != "listed":
            raise check.fail(
                self, "it was made with one delay for all, and keeps to one. Make it with a tensor of them."
            )
        if delays.ndim:
            check.shape(self, "delays", delays, self.post.shape)
        check.bounded(self, "delays", delays, 0, MAX_DELAY)
        reach = torch.zeros(self.in_features, dtype=torch.int64, device="cpu")
        if self._layout != "listed":
            lag = to_steps(float(delays), self.dt) if check.has_values(delays) else 0
            return Timing(lag, lag, reach, lag)
        if check.has_values(delays) and not delays.ndim and "pre_start" in self._buffers:
            lag = to_steps(float(delays), self.dt) if len(self.post) else 0
            return Timing(lag, lag, lag * (self.pre_start.diff() > 0).cpu(), lag)
        shortest, checksum = [], 0
        for part, pre in self._sources().pieces() if check.has_values(delays) else ():
            lags = to_steps(delays.detach()[part] if delays.ndim else delays.detach(), self.dt).cpu()
            lags = lags.expand(len(pre)).contiguous()
            reach.scatter_reduce_(0, pre.cpu(), lags, "amax")
            shortest.append(int(lags.min()))
            checksum = zlib.crc32(lags.numpy().data, checksum)
        least, most = min(shortest, default=0), int(reach.max()) if shortest else 0
        return Timing(least, most, reach, most if least == most else checksum)

    def dense(self, values: Tensor | None = None) -> Tensor:
        """The weights, or other `values` (synapses,), as (out_features, in_features), with NaN for no synapse.

        A pair with several synapses has the sum of their weights, and the mean of other values.
        """
        check.fits(self, "a dense matrix", 16 * self.in_features * self.out_features)
        each = self._each_weight(self._weights[None])[0] if values is None else values
        each = each.to(self.weight).expand(self._count())
        if self._layout in ("rows", "columns"):
            return (
                each.reshape(self.out_features, -1) if self._layout == "rows" else each.reshape(self.in_features, -1).T
            ).clone()
        place = (self.post, self.pre)
        total = each.new_zeros(self.out_features, self.in_features).index_put_(place, each, accumulate=True)
        count = torch.zeros_like(total).index_put_(place, torch.ones_like(each), accumulate=True)
        return total.masked_fill(count == 0, torch.nan) if values is None else total / count

    def _own_windows(self) -> Windows:
        if self._windows is None:
            raise check.fail(self, "it has no windows, or has listed them for its spikes. Use dense(), pre and post.")
        return self._windows

    def _fields(self) -> Tensor:
        return self._own_windows().pictures(self.weight.detach())

    def _offsets(self) -> Tensor:
        return self._own_windows().offsets().to(self.weight)
