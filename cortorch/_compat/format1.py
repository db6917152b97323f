"""Reading format 1, by rewriting it as format 2.

Format 1 stored each module's attributes and buffers as they were. Only the spiking parts have been rearranged since.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

_SYNAPSE_STATE = ("sent", "lags", "trial_weight", "pre_age", "pre_trace", "post_age", "post_trace")
_VARIABLES = ("v", "g_excitatory", "g_inhibitory", "refractory")
_STEPS = 1  # format 1 kept no clock, and its parts need none. A network that has run is past step 0.


class Format2(NamedTuple):
    """What the migration needs of today's reader and writer."""

    find_class: Callable[[str], type]
    decode: Callable[[Any, str], Any]  #: a value that holds no tensor, under its name
    encode: Callable[[Any, str], Any]  #: any value. Its tensors join those of the file.


class Migration:
    """It adds to `tensors` those that format 2 has in place of the old ones."""

    def __init__(self, tensors: dict[str, Tensor], today: Format2) -> None:
        self.tensors = tensors
        self.today = today
        self.modules: dict[str, dict[str, Any]] = {}

    def convert(self, value: Any, name: str = "") -> Any:
        if isinstance(value, list):
            return [self.convert(item, f"{name}.{i}") for i, item in enumerate(value)]
        if not isinstance(value, dict) or "tensor" in value or "same_as" in value:
            return value
        if "tuple" in value:
            return {"tuple": self.convert(value["tuple"], name)}
        if "dict" in value:
            return {"dict": [[k, self.convert(v, f"{name}.{self.today.decode(k, '')}")] for k, v in value["dict"]]}
        prefix = f"{name}." if name else ""
        module = self.modules[name] = {"class": value["class"], "transient": list(value["fast"]), "state": {}}
        renamed = {"parameters": "parameters", "buffers": "buffers", "modules": "parts", "attributes": "settings"}
        for old, new in renamed.items():
            module[new] = {key: self.convert(item, prefix + key) for key, item in value[old].items()}
        bases = self.today.find_class(value["class"]).__mro__
        ours = {cls.__name__ for cls in bases if cls.__module__.startswith("cortorch.")}
        if "DelaySTDPSynapse" in ours:
            self._synapse(module, prefix)
        elif "SpikingNetwork" in ours:
            self._network(module, prefix)
        return module

    def _take(self, module: dict[str, Any], names: tuple[str, ...]) -> dict[str, Tensor]:
        module["transient"] = [name for name in module["transient"] if name not in names]
        references = {name: module["buffers"].pop(name) for name in names}
        return {name: self.tensors[found.get("tensor") or found["same_as"]] for name, found in references.items()}

    def _put(self, module: dict[str, Any], prefix: str, state: dict[str, Any]) -> None:
        module["state"] = {key: self.today.encode(value, f"{prefix}state/{key}") for key, value in state.items()}

    def _synapse(self, module: dict[str, Any], prefix: str) -> None:
        old = self._take(module, _SYNAPSE_STATE)
        del module["settings"]["longest"]
        if old["sent"].ndim != 3 or not len(old["sent"]):
            return
        trials, learned = len(old["sent"]), old["trial_weight"].ndim == 2
        summed = learned and old["pre_trace"].shape == old["trial_weight"].shape
        state = {
            "trials": trials,
            "steps": _STEPS,
            "in_flight": old["sent"].nonzero().T,
            "steps_since": {"arrival": old["pre_age"], "spike": old["post_age"]} if learned else {},
            "each_synapse": {"arrivals": old["pre_trace"]} if summed else {},
            "each_target": {"spikes": old["post_trace"]} if summed else {},
            "trial_weight": old["trial_weight"] if learned and trials > 1 else None,
        }
        self._put(module, prefix, state)

    def _network(self, module: dict[str, Any], prefix: str) -> None:
        old = self._take(module, (*_VARIABLES, "arrived"))
        self.tensors[prefix + "anchor"] = old["arrived"].new_zeros(0)
        module["buffers"]["anchor"] = {"tensor": prefix + "anchor"}
        module["transient"].append("anchor")
        module["settings"]["seed"] = 0
        empty: dict[str, Any] = {group: {} for group in ("parameters", "buffers", "parts", "state")}
        drives = {"class": "torch.nn.modules.container.ModuleList", "transient": [], **empty}
        module["parts"]["drives"] = drives | {"settings": {"training": module["settings"]["training"]}}
        if old["arrived"].ndim != 3:
            return
        populations = self._resolve(module["parts"]["populations"])["parts"]
        sizes = {name: self._resolve(population)["settings"]["size"] for name, population in populations.items()}

        def by_population(arrays: dict[str, Tensor]) -> dict[str, dict[str, Tensor]]:
            pieces = {key: torch.split(array, list(sizes.values()), 1) for key, array in arrays.items()}
            return {name: {key: own[k] for key, own in pieces.items()} for k, name in enumerate(sizes)}

        state = {
            "trials": len(old["arrived"]),
            "steps": _STEPS,
            "variables": by_population({name: old[name] for name in _VARIABLES}),
            "arrived": by_population({"excitatory": old["arrived"][:, 0], "inhibitory": old["arrived"][:, 1]}),
            "trial_learned": {},
        }
        self._put(module, prefix, state)

    def _resolve(self, module: dict[str, Any]) -> dict[str, Any]:
        return self.modules[module["same_as"]] if "same_as" in module else module
