from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from types import MethodType
from typing import Any, Self

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.devices import HALF
from cortorch._util.random import Device, Seed, draw_seed
from cortorch._util.swaps import Swaps
from cortorch._util.transforms import refuse_learning
from cortorch.functional.equations import NeuronEquations, NeuronState
from cortorch.functional.keys import Key
from cortorch.functional.sheets import Sheet
from cortorch.functional.world import Moment, Outcome, TensorWorld, World
from cortorch.nn._part import Part, has_our_equations
from cortorch.nn._scope import Scope, check_names
from cortorch.nn._settings import STEP_LENGTH, Rules, Setting, checked_setting


class Neuron(Part):
    """A population of neurons. Subclass it, and write the equations of one step in :meth:`step`.

    The step gives spikes. With the class attribute ``output = "rate"`` it gives any number instead.

    The torch back end runs that code, and the kernels are generated from it. Any attribute is a setting: a number,
    or a tensor with one value for each neuron. Such a tensor becomes a buffer. Times are in ms.

    Args:
        size: the number of neurons, or a :class:`~cortorch.wiring.Sheet` of them. That is then kept as `sheet`.
        state: each variable's starting value, a number or (size,). :meth:`SpikingNetwork.reset` returns to them.
        ports: the names of the inputs. A projection feeds the first, unless it names another.
        learned: variables that learning changes, with their starting values. Each is a buffer of its name. It
            outlasts a reset, and setting it has no effect in ``eval()`` or when frozen.
        dt: the step when the module is called alone. A network replaces it.
        generator: seeds the noise when the module is called alone.

    Shape:
        - inputs: one for each port, (..., size). A port that is left out gets 0.
        - state: the one that the last call returned. None starts from the starting values.
        - output: spikes (..., size), 0 or 1, and the next state, a dict by variable

    >>> class Integrator(Neuron):
    ...     def __init__(self, size):
    ...         super().__init__(size, state={"v": 0.0}, ports=("current",))
    ...     def step(self, s, current, dt):
    ...         s.v = s.v + dt * current
    ...         spike = s.v > 1
    ...         s.v = torch.where(spike, 0.0, s.v)
    ...         return spike
    >>> spikes, state = Integrator(2)(torch.tensor([5.0, 20.0]))
    >>> spikes, state["v"]
    (tensor([0., 1.]), tensor([0.5000, 0.0000]))
    """

    variables: tuple[str, ...] = ()
    ports: tuple[str, ...] = ()
    learned: tuple[str, ...] = ()
    seed: int | None = None
    trials_apart = False  #: one that an earlier release saved goes on with its noise, which trials may share
    _CALLED = ("step", "on_settled")
    _SETTINGS: Rules = {"dt": STEP_LENGTH}

    def __init__(
        self,
        size: int,
        state: Mapping[str, Setting] | None = None,
        ports: Sequence[str] = (),
        *,
        learned: Mapping[str, Setting] | None = None,
        dt: float = 0.1,
        generator: Seed = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.size = check.count(self, "size", size, 1, 2**31 - 1)
        if isinstance(size, Sheet):
            self.sheet = size
        self.dt = dt
        self.trials_apart = True
        if generator is not None:
            self.seed = draw_seed(generator)
        self.declare(state, ports, learned=learned)
        self.to(device=device, dtype=dtype or torch.get_default_dtype())

    def declare(
        self,
        state: Mapping[str, Setting] | None = None,
        ports: Sequence[str] = (),
        *,
        learned: Mapping[str, Setting] | None = None,
    ) -> None:
        """Add variables or ports, as a subclass of an existing neuron does. The arguments are the constructor's."""
        state, learned = state or {}, learned or {}
        ports = (ports,) if isinstance(ports, str) else tuple(ports)
        if not isinstance(state, Mapping) or not isinstance(learned, Mapping):
            raise check.fail(self, "state and learned must be dicts from name to starting value, such as {'v': -65.0}.")
        check_names(self, "variable", [*self.variables, *self.learned, *state, *learned])
        check_names(self, "port", [*self.ports, *ports], ("state",))
        self.variables += tuple(state)
        self.ports += ports
        self.set_initial(**state)
        for name, value in learned.items():
            if hasattr(self, name):
                raise check.fail(self, f"{name!r} cannot name a learned variable, because it is an attribute already.")
            check.fits(self, f"{self.size:,} neurons", 8 * self.size)
            start = torch.as_tensor(checked_setting(self, name, value, self.size), dtype=torch.get_default_dtype())
            self.register_buffer(name, start.detach().expand(self.size).clone())
            self.learned += (name,)

    def set_initial(self, **values: Setting) -> Self:
        """Set the values that variables start from, each a number, (size,) or (trials, size). Returns the module."""
        checked = {}
        for name, value in values.items():
            check.choice(self, "state variable", name, self.variables)
            checked[f"initial_{name}"] = checked_setting(self, name, value, self.size)
        for name, value in checked.items():
            if hasattr(self, name):
                delattr(self, name)
            if isinstance(value, Tensor) and not isinstance(value, torch.nn.Parameter):
                self.register_buffer(name, value)
            else:
                setattr(self, name, value)
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.variables and self._registers_tensors:
            raise check.fail(
                self, f"{name} is a state variable. Use set_initial({name}=...), or a network's set_state."
            )
        if name in self.learned and isinstance(value, int | float):
            value = torch.full_like(getattr(self, name), value)
        super().__setattr__(name, value)

    def step(self, s: Any, *inputs: Any, **named: Any) -> Any:
        """Advance by `dt` ms, and return the rate, or the spikes: boolean, or 0 and 1, or None for no spikes.

        Write it as ``step(self, s, first_port, ..., dt)``, in element-wise torch code. It may also reduce over
        the population, as in ``s.v.mean(-1, keepdim=True)``, with sum, mean, amax, amin or any.

        Args:
            s: reads and sets the variables, as ``s.v``. It also has ``s.time``; fresh noise from ``s.uniform()``,
                ``s.normal()`` and ``s.poisson(mean)``; and ``s.warn_if(condition, message)``.
            inputs: for each port, the sum of what arrived there in the last step, and of any injected current.
        """
        raise check.fail(self, f"define step(self, s, {', '.join([*self.ports, 'dt'])}) in a subclass.")

    def on_settled(self, s: Any) -> None:
        """Set `learned` variables at the end of an :class:`~cortorch.circuits.Episode`.

        `s` also has ``s.batch_mean(x)`` over pooled rows, and ``s.step_sum(lambda s: x)`` over the episode's steps.
        """

    def _start(self, like: Tensor) -> dict[str, Tensor]:
        """The starting state, with the shape, dtype and device of `like`."""
        world = TensorWorld(self, like, tuple(like.shape), Moment(0, self.dt, 0))
        return {name: world.fill(getattr(self, f"initial_{name}")).clone() for name in self.variables}

    def _respond(self, world: World) -> Outcome:
        """One step, on whatever `world` supplies."""
        variables = {name: Key("state", name) for name in (*self.variables, *self.learned)}
        scope = Scope(self, world, variables, self._held_variables())
        return scope._outcome(self._call_step(scope, {name: world.read(Key("port", name)) for name in self.ports}))

    def _gives_rates(self) -> bool:
        """This class has no `output`, which would hide a setting of that name."""
        return isinstance(output := getattr(self, "output", None), str) and output == "rate"

    def _held_variables(self) -> tuple[str, ...]:
        return () if self.learning else self.learned

    def _call_step(self, s: Scope, inputs: Mapping[str, Tensor]) -> Any:
        own = vars(self).get("step")
        step = own if callable(own) else MethodType(type(self).step, self)  # a setting may be called step too
        bound = isinstance(step, MethodType)
        function = step.__func__ if bound else step
        code = getattr(function, "__code__", None)  # a notebook's reloading swaps it
        ports = _argument_order(type(self).__name__, function, code, bound, tuple(self.ports))
        return step(s, *(inputs[name] for name in ports), self.dt)

    def _advance(
        self, inputs: Mapping[str, Tensor], state: NeuronState, like: Tensor, apart: bool = False
    ) -> tuple[Outcome, NeuronState]:
        """One step on tensors. `state` holds the learned variables too."""
        seed = self.seed if state.seed is None else state.seed
        world = _NeuronWorld(self, like, tuple(like.shape), Moment(state.steps, self.dt, seed, apart))
        world.arrays = {"state": state, "port": inputs}
        outcome = self._respond(world)
        following = NeuronState(state | {key.name: value for key, value in outcome.changes.items()})
        following.steps = state.steps + 1
        following.seed = world.moment.seed
        spikes = world.fill(0) if outcome.result is None else outcome.result
        return outcome._replace(result=spikes), following

    def forward(self, *inputs: Tensor, state: NeuronState | None = None, **named: Tensor) -> tuple[Any, Any]:
        if len(inputs) > len(self.ports):
            ports = ", ".join(self.ports) or "none"
            raise check.fail(self, f"got {len(inputs)} inputs, and its ports are: {ports}. Give the state as state=.")
        given = dict(zip(self.ports, inputs, strict=False))
        given |= {check.choice(self, "port", name, self.ports): value for name, value in named.items()}
        like = next(iter([*(state or {}).values(), *given.values(), torch.zeros(self.size)]))
        check.shape(self, "input", like, ("...", self.size))
        for part in self.modules() if self.learned and self.learning else ():
            refuse_learning(part, self)
        narrow = next((value.dtype for value in (*given.values(), like) if value.dtype in HALF), None)
        if like.dtype in HALF:  # as under autocast. A potential's small steps would be lost, so it is kept wider.
            like = like.float()
        given = {name: check.activity(self, name, value, like.shape, like) for name, value in given.items()}
        if state is None:
            state = NeuronState(self._start(like))
            state |= {name: getattr(self, name).to(like).expand_as(like) for name in self.learned}
        elif not isinstance(state, NeuronState):
            state = NeuronState(state)
        for name in [name for name, value in state.items() if value.dtype in HALF]:
            state = copy.copy(state)
            state[name] = state[name].float()
        outcome, state = self._advance(given, state, like.detach(), self.trials_apart)
        for condition, message in outcome.alarms:
            if check.readable(condition) and bool(condition.any()):
                check.warn(self, f"{message}.")
        for name in self.learned if self.learning and like.numel() else ():
            getattr(self, name).copy_(state[name].detach().reshape(-1, self.size).mean(0))
        output: Any = outcome.result
        return output if narrow is None else output.to(narrow), state

    def _check_loaded(self) -> None:
        if self.size is not None:
            check.count(self, "size", self.size, 1, 2**31 - 1)
        check_names(self, "variable", [*self.variables, *self.learned])
        check_names(self, "port", self.ports)
        for name in self.learned:
            check.shape(self, name, getattr(self, name), (self.size,))

    def extra_repr(self) -> str:
        return f"{self.size}, dt={self.dt:g}"


def equations_of(neuron: Neuron) -> NeuronEquations:
    """All that a circuit may know of a neuron's insides."""
    methods = neuron._start, neuron._respond, neuron._advance
    is_binary = has_our_equations(neuron)
    standing = functools.partial(standing_output, neuron) if is_rate(neuron) else None
    return NeuronEquations(type(neuron).__name__, *methods, is_binary=is_binary, standing=standing)


def initial_of(neuron: Neuron, name: str) -> Setting:
    """A variable's starting value, which the neuron within a wrapper may hold."""
    return next(getattr(part, f"initial_{name}") for part in neuron.modules() if hasattr(part, f"initial_{name}"))


def is_rate(neuron: object) -> bool:
    return isinstance(neuron, Neuron) and neuron._gives_rates()


class _Standing(Scope):
    """A scope in which whatever is assigned to a variable is, from then on, that variable's present value."""

    __slots__ = ("_swaps",)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "_swaps":
            return object.__setattr__(self, name, value)
        if name not in Scope.__slots__ and name in self._variables and isinstance(value, Tensor):
            self._swaps.add(value, getattr(self, name))
        return super().__setattr__(name, value)


def standing_output(neuron: Neuron, state: Mapping[str, Tensor], like: Tensor) -> Tensor:
    """What a rate neuron's step returns for this `state`: with no input, and with no variable moving on."""
    world = _NeuronWorld(neuron, like, tuple(like.shape), Moment(0, neuron.dt, 0))
    world.arrays = {"state": state, "port": {}}
    variables = {name: Key("state", name) for name in (*neuron.variables, *neuron.learned)}
    scope, swaps = _Standing(neuron, world, variables, variables), Swaps()
    scope._swaps = swaps
    with swaps:
        result = neuron._call_step(scope, {name: world.fill(0) for name in neuron.ports})
    return world.fill(0.0 if result is None else swaps.of(result)).clone()


@functools.lru_cache(maxsize=256)
def _argument_order(
    owner: str, step: Callable[..., Any], code: object, bound: bool, ports: tuple[str, ...]
) -> tuple[str, ...]:
    """The ports as `step` takes them: by name if it uses their names, and otherwise as they were declared."""
    signature = inspect.signature(step)
    first = ["self", "s"] if bound else ["s"]
    try:
        signature.bind(*first, *ports, "dt")
    except TypeError:
        wanted = ", ".join([*first, *ports, "dt"])
        raise check.fail(owner, f"step must take ({wanted}), but takes ({', '.join(signature.parameters)}).") from None
    names = tuple(signature.parameters)[len(first) : len(first) + len(ports)]
    return names if set(names) == set(ports) else ports


class _NeuronWorld(TensorWorld):
    arrays: dict[str, Mapping[str, Tensor]]

    def read(self, key: Key) -> Tensor:
        value = self.arrays[key.kind].get(key.name)
        return self.fill(0) if value is None else value.clone()
