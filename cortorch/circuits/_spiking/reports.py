"""Telling the user what went wrong in a call: a back end's alarms, and what float32 has lost."""

from __future__ import annotations

from torch import Tensor

from cortorch._compat.spiking import learned_of
from cortorch._util import checks as check
from cortorch.circuits._spiking.parts import Parts
from cortorch.engine.backend import QUIET, Alarm
from cortorch.engine.rounding import lost_updates
from cortorch.engine.spec import Spec
from cortorch.functional.keys import WEIGHT, Key
from cortorch.functional.world import COARSE_TIME, LAST_FINE_STEP

_FLOAT64 = "Make the network with dtype=torch.float64, or call .double() on it"


class Reporter:
    def __init__(self) -> None:
        self.said: set[object] = set()
        self.unheard: dict[Alarm, Alarm] = {}  #: alarms that are still on a device
        self._steps = 0  # of all calls
        self._next_look = 1

    def warn_once(self, owner: str, message: str) -> None:
        if message not in self.said:
            self.said.add(message)
            check.warn(owner, message)

    def alarms(self, parts: Parts, spec: Spec, alarms: list[Alarm], wait: bool) -> None:
        """Warn once of each alarm, and raise for a value that is not finite."""
        for alarm in alarms:
            key = alarm._replace(step=0)
            if key in self.unheard:
                earlier = self.unheard[key].step
                step = alarm.step.clamp(max=earlier) if isinstance(alarm.step, Tensor) else earlier
                alarm = alarm._replace(step=step)
            self.unheard[key] = alarm
        due = {k: a for k, a in self.unheard.items() if wait or isinstance(a.step, int) or check.readable(a.step)}
        for key in due:
            del self.unheard[key]
        for key, alarm in sorted(due.items(), key=lambda item: _urgency(item[1])):
            if alarm.step == QUIET:
                continue
            when = f"{int(alarm.step) * spec.dt:.10g} ms"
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
            if key not in self.said:
                self.said.add(key)
                check.warn(parts.owner, f"in {where} at {when}, {alarm.message}.")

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
            for handler, program in {"arrival": rule.arrival, "spike": rule.spike, "period": rule.period}.items():
                if program and program.code.uses("time") and spec.clock.steps > LAST_FINE_STEP:
                    self.warn_once(kind, COARSE_TIME)
                if program and lost_updates(spec, link, program, [WEIGHT]):
                    self._warn_of_loss(kind, f"on_{handler} changes the weights")

    def _warn_of_loss(self, kind: str, what: str) -> None:
        self.warn_once(kind, f"{what} by less than float32 can hold, so those updates are lost. {_FLOAT64}.")


def _urgency(alarm: Alarm) -> tuple[bool, bool, int]:
    """Warnings come first, since an error ends the report. Weights come before the neurons that they spoil."""
    return bool(alarm.variable), not alarm.of_link, int(alarm.step)
