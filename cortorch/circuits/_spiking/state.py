from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from torch import Tensor

from cortorch._compat.spiking import equations_of, learned_of, ports_of, variables_of
from cortorch._util import checks as check
from cortorch.circuits._spiking.parts import Parts, coupled
from cortorch.engine.spec import Clock
from cortorch.functional.keys import OUTPUT
from cortorch.nn._part import trial_copies
from cortorch.nn.neuron import is_rate, standing_output

Arrays = dict[str, dict[str, Tensor]]  #: by population and name, each (trials, size)


def has_own_output(population: Any) -> bool:
    return OUTPUT in (*variables_of(population), *learned_of(population))


class NetworkState(Clock):
    """A network's fast state. None of it is in buffers, so tools that walk those leave it alone."""

    dt: float | None = None  #: of the steps so far
    episodes = 0  #: that were learned from since the reset

    def __init__(self, trials: int | None = None) -> None:
        super().__init__()
        self.trials = trials  #: None until it is first needed
        self.variables: Arrays = {}
        self.arrived: Arrays = {}
        self.learned: Arrays = {}  #: each trial's own copies, when several trials learn

    def apply(self, function: Callable[[Tensor], Tensor]) -> None:
        for arrays in (*self.variables.values(), *self.arrived.values(), *self.learned.values()):
            arrays.update({name: function(array) for name, array in arrays.items()})

    def fits(self, parts: Parts) -> bool:
        """Whether no population has changed its size."""
        known = ((own, parts.populations.get(name)) for name, own in self.variables.items())
        return all(p is None or array.shape[1] == p.size for own, p in known for array in own.values())

    def carried_to(self, parts: Parts, trials: int, like: Tensor) -> NetworkState | None:
        """The state for so many trials: itself, or before the first step its values for each. None if it cannot be."""
        if self.trials == trials and self.fits(parts):
            return self
        populations = parts.populations.values()
        values = sum(p.size * (len((*variables_of(p), *learned_of(p), *ports_of(p))) + 12) for p in populations)
        check.fits(parts.owner, f"{trials:,} trials of its neurons", trials * values * like.element_size())
        if self.steps or self.trials not in (1, None) or not self.fits(parts):
            return None
        fresh = NetworkState(trials)
        for name, own in self.variables.items():
            fresh.variables[name] = {variable: array.repeat(trials, 1) for variable, array in own.items()}
        return fresh

    def fill(self, parts: Parts, like: Tensor) -> None:
        """Give every population its variables. Those that are new get their starting values."""
        read = coupled(parts)
        for name, population in parts.populations.items():
            own, needed = self.variables.get(name, {}), variables_of(population)
            if any(variable not in own for variable in needed):
                start = equations_of(population).start(like.new_zeros(self.trials or 0, population.size))
                own = {variable: value.detach().to(like).contiguous() for variable, value in start.items()} | own
            self.variables[name] = state = {variable: own[variable].to(like) for variable in needed}
            if (is_rate(population) or name in read) and not has_own_output(population):
                state[OUTPUT] = own[OUTPUT].to(like) if OUTPUT in own else self.output_of(name, population, state, like)

    def output_of(self, name: str, population: Any, variables: Mapping[str, Tensor], like: Tensor) -> Tensor:
        """What its step would return while these `variables` stand still. Spiking neurons give 0."""
        zeros = like.new_zeros(self.trials or 0, population.size)
        if not is_rate(population):
            return zeros
        learned = {each: getattr(population, each).expand_as(zeros) for each in learned_of(population)}
        for each, copies in self.learned.get(name, {}).items() if population.learning else ():
            learned[each] = trial_copies(getattr(population, each), copies, len(zeros))
        return standing_output(population, {**variables, **learned}, zeros).detach().contiguous()

    def rewind(self, parts: Parts, like: Tensor) -> None:
        """A reset in place, which spares what each trial has learned."""
        self.steps = 0
        for name, population in parts.populations.items():
            own = self.variables.get(name, {})
            start = equations_of(population).start(like.new_zeros(self.trials or 0, population.size))
            for variable in start.keys() & own.keys():
                own[variable].copy_(start[variable])
            if OUTPUT in own and not has_own_output(population):
                own[OUTPUT].copy_(self.output_of(name, population, own, like))
            for port in self.arrived.get(name, {}).values():
                port.zero_()

    def export(self, populations: Iterable[str]) -> dict[str, Any]:
        if self.trials is None:
            return {}
        arrays = {"variables": self.variables, "arrived": self.arrived, "trial_learned": self.learned}
        arrays = {kind: {name: own[name] for name in populations if name in own} for kind, own in arrays.items()}
        return {"trials": self.trials, "steps": self.steps, **arrays} | (
            {"episodes": self.episodes} if self.episodes else {}
        )

    @staticmethod
    def restore(owner: object, state: dict[str, Any], sizes: Mapping[str, int], like: Tensor) -> NetworkState:
        """The state that a checkpoint describes, checked."""
        trials = check.count(owner, "trials", state["trials"], 0)
        made = NetworkState(trials)
        made.steps = check.count(owner, "steps", state["steps"], 0)
        made.episodes = check.count(owner, "episodes", state.get("episodes", 0), 0)
        made.variables, made.arrived, made.learned = state["variables"], state["arrived"], state["trial_learned"]
        for arrays in (made.variables, made.arrived, made.learned):
            for population, own in arrays.items():
                size = sizes[check.choice(owner, "population", population, sizes)]
                for name, array in own.items():
                    check.shape(owner, f"{name} of {population!r}", array, (trials, size))
                    own[name] = array.to(like)
        return made
