"""Telling the user what went wrong in a call: a back end's alarms, and what float32 has lost."""

from __future__ import annotations

from typing import cast

import torch
from torch import Tensor

from cortorch._compat.spiking import learned_of
from cortorch._util import checks as check
from cortorch._util.capture import capturing
from cortorch._util.devices import send
from cortorch._util.relay import Relay
from cortorch.circuits._spiking.parts import Parts
from cortorch.engine.backend import QUIET, Alarm
from cortorch.engine.rounding import lost_updates
from cortorch.engine.spec import Spec
from cortorch.functional.equations import NOT_BINARY
from cortorch.functional.keys import WEIGHT, Key
from cortorch.functional.world import COARSE_TIME, LAST_FINE_STEP

_FLOAT64 = "Make the network with dtype=torch.float64, or call .double() on it"


class _Unheard:
    """Alarms on a device, each with the first step in which it was raised."""

    def __init__(self, alarms: tuple[Alarm, ...], steps: Tensor) -> None:
        self.alarms, self.relay = alarms, Relay()
        with torch.inference_mode(False):
            self.steps = steps.clone()

    def add(self, steps: Tensor) -> None:
        self.steps.clamp_(max=steps)

    def listen(self, wait: bool) -> list[Alarm]:
        """Without `wait`, those of an earlier call that have reached the host."""
        steps = self.steps.tolist() if wait else self.relay.poll(self.steps) or ()
        raised = [alarm._replace(step=step) for alarm, step in zip(self.alarms, steps, strict=False) if step != QUIET]
        if raised:  # only these are forgotten, as others may have been raised since
            told = torch.tensor([step != QUIET for step in steps], device="cpu")
            self.steps.masked_fill_(send(told, self.steps.device), QUIET)
            self.relay.clear()
        return raised


class Reporter:
    def __init__(self) -> None:
        self.said: set[object] = set()
        self.unheard: dict[tuple[tuple[Alarm, ...], torch.device], _Unheard] = {}
        self._steps = 0  # of all calls
        self._next_look = 1

    def warn_once(self, owner: str, message: str) -> None:
        if message not in self.said:
            self.said.add(message)
            check.warn(owner, message)

    def alarms(self, parts: Parts, spec: Spec, alarms: list[Alarm], wait: bool) -> None:
        """Warn once of each alarm, and raise for a value that is not finite."""
        here = [alarm for alarm in alarms if isinstance(alarm.step, int) or check.readable(alarm.step)]
        heard = [alarm._replace(step=int(alarm.step)) for alarm in here]
        if len(here) < len(alarms):
            self._note([alarm for alarm in alarms if isinstance(alarm.step, Tensor) and not check.readable(alarm.step)])
        for unheard in self.unheard.values() if not capturing() else ():
            heard += unheard.listen(wait)
        for alarm in sorted((alarm for alarm in heard if alarm.step != QUIET), key=_urgency):
            key, when = alarm._replace(step=0), f"{alarm.step * spec.dt:.10g} ms"
            if alarm.of_link:
                where = (
                    f"{parts.projections[alarm.part].extra_repr()} ({spec.links[alarm.part].synapses.equations.kind})"
                )
                advice = "Check its rule, as for a division by 0. Then set the weights anew."
                raise check.fail(parts.owner, f"weights of {where} became NaN or infinite by {when}. {advice}")
            group = spec.populations[alarm.part]
            where = f"population {group.name!r} ({group.equations.kind})"
            if alarm.variable:
                advice = "Check its equations and its input, or use a smaller dt. Then call reset()."
                raise check.fail(parts.owner, f"{alarm.variable} of {where} became NaN or infinite at {when}. {advice}")
            if alarm.message == NOT_BINARY:
                raise check.fail(parts.owner, f"in {where} at {when}, {alarm.message}.")
            if key not in self.said:
                self.said.add(key)
                check.warn(parts.owner, f"in {where} at {when}, {alarm.message}.")

    def _note(self, alarms: list[Alarm]) -> None:
        steps = torch.stack([cast(Tensor, alarm.step) for alarm in alarms])
        kinds = tuple(alarm._replace(step=0) for alarm in alarms)
        if (unheard := self.unheard.get((kinds, steps.device))) is not None:
            unheard.add(steps)
        elif not capturing() and check.has_values(steps):
            self.unheard[kinds, steps.device] = _Unheard(kinds, steps)

    def is_due(self, steps: int) -> bool:
        """Count a call. A look at rounding is due whenever the steps have doubled, and at least every so many."""
        self._steps += steps
        return self._steps >= self._next_look

    def rounding(self, parts: Parts, spec: Spec) -> None:
        self._next_look = self._steps + min(max(self._steps, 1000), LAST_FINE_STEP // 8)
        steps, rules, _ = spec.programs
        for module, group, step in zip(parts.populations.values(), spec.populations, steps, strict=False):
            if step.code.uses("time") and spec.clock.steps > LAST_FINE_STEP:
                self.warn_once(group.equations.kind, COARSE_TIME)
            for name in lost_updates(spec, group, step, [Key("state", name) for name in learned_of(module)]):
                self._warn_of_loss(group.equations.kind, f"its step changes {name}")
        for link, rule in zip(spec.links, rules, strict=False):
            kind = link.synapses.equations.kind
            handlers = {"arrival": rule.arrival, "spike": rule.spike, "period": rule.period, "step": rule.step}
            for handler, program in handlers.items():
                if program and program.code.uses("time") and spec.clock.steps > LAST_FINE_STEP:
                    self.warn_once(kind, COARSE_TIME)
                if program and lost_updates(spec, link, program, [WEIGHT]):
                    self._warn_of_loss(kind, f"on_{handler} changes the weights")

    def _warn_of_loss(self, kind: str, what: str) -> None:
        self.warn_once(kind, f"{what} by less than float32 can hold, so those updates are lost. {_FLOAT64}.")


def _urgency(alarm: Alarm) -> tuple[bool, bool, int]:
    """Warnings come first, since an error ends the report. Weights come before the neurons that they spoil."""
    return bool(alarm.variable), not alarm.of_link, int(alarm.step)
