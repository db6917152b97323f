"""A circuit laid out for the generated kernel, and its launch."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cortorch._pace import Pace
from cortorch.functional.keys import IN_DEGREE, WEIGHT, WEIGHT_SUM, Key
from cortorch.functional.noise import mix
from cortorch.kernels.cuda.launch import launch
from cortorch.kernels.cuda.spiking.common import HEADER
from cortorch.kernels.cuda.spiking.printer import Stage, kernel_for
from cortorch.kernels.spiking import QUIET, Alarm, Circuit, Group, Link, Request
from cortorch.kernels.tracing.graph import Program
from cortorch.kernels.tracing.network import Programs
from cortorch.kernels.tracing.programs import Rule


class Wiring(NamedTuple):
    """A projection's synapses, sorted by target, as int32."""

    starts: Tensor  #: (targets + 1,) each target's first synapse
    order: Tensor  #: each synapse's place in the module
    source: Tensor  #: its source's column of the raster
    lag: Tensor
    past: Tensor  #: where, among the spikes of earlier calls, it looks in this call's first step


class Engine:
    takes_events = False

    def __init__(self, circuit: Circuit, programs: Programs) -> None:
        self.circuit = circuit
        self.device = circuit.like.device
        self.firsts = np.cumsum([0, *(group.size for group in circuit.groups)]).tolist()  # in the raster
        self._trial = np.arange(circuit.trials)
        self._held: list[Tensor] = []
        self._slots: list[Any] = []
        self._numbers: list[float] = []
        self.alarms: list[tuple[Tensor, list[Alarm]]] = []
        self.histories = [link.part._history() for link in circuit.links]
        self.sources = [self._columns_of(link) for link in circuit.links]
        self.offsets = [link.part._memory.clock - circuit.clock.steps for link in circuit.links]

        stages: list[Stage] = []
        for link, program in zip(circuit.drives, programs.drives, strict=True):
            stages.append((self._add(program, link, {"size": link.target.size}),))
        for number, program in enumerate(programs.steps):
            stages.append(self._add_population(number, program))
        for number, rule in enumerate(programs.rules):
            stages.append(self._add_projection(number, rule))
        self.kernel = kernel_for(tuple(stages))
        self.table = self._upload(np.stack([np.broadcast_to(slot, self._trial.shape) for slot in self._slots], 1))
        self.numbers = torch.tensor([*self._numbers, 0], dtype=torch.float32).to(self.device, non_blocking=True)

    def holds(self) -> bool:
        """Whether the spikes in flight are still where this engine left them."""
        memories = (link.part._memory for link in self.circuit.links)
        now = self.circuit.clock.steps
        pairs = zip(memories, self.histories, self.offsets, strict=True)
        return all(memory.sent is sent and memory.clock == now + offset for memory, sent, offset in pairs)

    def _upload(self, rows: Any) -> Tensor:
        return torch.tensor(np.asarray(rows, np.int64), device="cpu").to(self.device, non_blocking=True)

    def _address(self, array: Tensor) -> np.ndarray:
        """Each trial's address in an array (trials, ...), or the one address of an array (units,)."""
        self._held.append(array)
        stride = array.stride(0) if array.ndim > 1 else 0
        return array.data_ptr() + self._trial * stride * array.element_size()

    def _columns_of(self, link: Link) -> Tensor:
        spans = [(self.firsts[span.group] + span.start, span.size) for span in link.sources]
        return torch.cat([torch.arange(first, first + size, device=self.device) for first, size in spans])

    def _add(self, program: Program, owner: Group | Link, header: dict[str, Any], own: Any = None) -> Any:
        """Append a program's header and columns to the table. `own` holds arrays that the circuit does not."""
        header = header | {"numbers": len(self._numbers), "key": mix(owner.seed, self._trial)}  # type: ignore[arg-type]
        self._numbers += program.numbers
        self._slots += [header.get(name, 0) for name in HEADER]
        for source in program.sources:
            if isinstance(source, Tensor):
                array = self.circuit.setting(owner, source)
            else:
                array = own[source] if own and source in own else self.circuit.array(owner, source)
            self._slots.append(self._address(array))
        return program.code

    def _add_population(self, number: int, program: Program) -> Stage:
        group, code = self.circuit.groups[number], program.code
        written: Any = [program.sources[column] for column, _ in code.stores[: len(code.watched)]]
        alarms = [Alarm(number, QUIET, key.name) for key in written]
        alarms += [Alarm(number, QUIET, None, message) for message in program.messages]
        steps = torch.full((self.circuit.trials, len(alarms)), QUIET, device=self.device)
        self.alarms.append((steps, alarms))
        header = {"size": group.size, "first": self.firsts[number], "alarms": self._address(steps)}
        return (self._add(program, group, header),)

    def _wiring(self, number: int) -> Wiring:
        synapse, first_columns = self.circuit.links[number].part, self.firsts
        derived, key = synapse._routes().derived, ("by target", *first_columns, *self.circuit.links[number].sources)
        if key not in derived:
            post, order = synapse.post.long().sort(stable=True)
            pre, lag = synapse.pre[order].long(), synapse.lags[order].long()
            starts = torch.searchsorted(post, torch.arange(synapse.out_features + 1, device=self.device))
            fields = (starts, order, self.sources[number][pre], lag, (lag - 1) * synapse.in_features + pre)
            derived[key] = Wiring(*(field.int() for field in fields))
        return derived[key]

    def _add_projection(self, number: int, rule: Rule) -> Stage:
        link, like = self.circuit.links[number], self.circuit.like
        synapse, offset = link.part, self.offsets[number]
        header: dict[str, Any] = {name: self._address(array) for name, array in self._wiring(number)._asdict().items()}
        header |= {
            "size": link.target.size,
            "first": self.firsts[link.target.group] + link.target.start,
            "step_offset": offset,
            "stamp_offset": offset + 1 - synapse._memory.origin,
            "sent": self._address(self.histories[number]),
            "width": synapse.in_features,
            "synapses": len(synapse.post),
            "post": self._address(synapse.post.int().contiguous()),
        }
        totals: dict[Key, Tensor] = {}
        if rule.period:
            header["period"] = synapse._period_steps()
            totals[IN_DEGREE] = self._wiring(number).starts.diff().to(like)
        if rule.period and rule.period.reads(WEIGHT_SUM):
            weights = self.circuit.array(link, WEIGHT)
            totals[WEIGHT_SUM] = like.new_zeros(self.circuit.trials, link.target.size)
            header["weights"], header["weight_stride"] = self._address(weights), weights.stride(1)
            header["weight_sums"] = self._address(totals[WEIGHT_SUM])
        order = [rule.arrival, rule.spike, rule.fired, rule.period]
        if rule.delivery:
            muted = rule.arrival._replace(code=rule.arrival.code._replace(result=None, sink=None))
            order = [rule.delivery, rule.spike, rule.fired, muted, rule.period]
        return tuple(self._add(program, link, header, totals) for program in order if program)

    def run(self, request: Request, inputs: list[Tensor], pace: Pace) -> tuple[list[Tensor], list[Alarm]]:
        """`inputs` and the spikes that are returned are dense, (trials, steps, size)."""
        circuit, steps = self.circuit, request.steps
        neurons = self.firsts[len(circuit.populations)]
        raster = torch.cat([circuit.like.new_zeros(circuit.trials, steps, neurons, dtype=torch.bool), *inputs], 2)
        currents, probes = [], []
        for target, port, values in request.currents:
            array = target.of(circuit.groups[target.group].arrived[port])
            currents.append([array.data_ptr(), array.stride(0), target.size, values.data_ptr(), *values.stride()])
        places = [probe.places.to(self.device, non_blocking=True) for probe in request.probes]
        for probe, own in zip(request.probes, places, strict=True):
            array, out = circuit.probed(probe), probe.out
            where = [array.data_ptr(), *array.stride(), own.data_ptr(), len(own)]
            probes.append([*where, out.data_ptr(), out.stride(0), probe.interval])
        tables = (self._upload(rows or [0]) for rows in (currents, probes, [circuit.clock.steps]))
        sizes = (self.table.shape[1], len(currents), len(probes), steps, self.firsts[-1])
        with np.errstate(all="ignore"):  # Triton's interpreter computes the masked lanes too
            launch(
                self.kernel,
                (circuit.trials,),
                self.table,
                self.numbers,
                raster.view(torch.uint8),
                *tables,
                *sizes,
                circuit.dt,
            )

        circuit.clock.steps += steps
        for link, sent, sources in zip(circuit.links, self.histories, self.sources, strict=True):
            link.part._memory.clock += steps
            recent = raster[:, -sent.shape[1] :].flip(1)[:, :, sources]
            sent.copy_(torch.cat([recent, sent], 1)[:, : sent.shape[1]])
        raised = []
        for first_steps, alarms in self.alarms if circuit.trials else ():
            raised += [alarm._replace(step=step) for alarm, step in zip(alarms, first_steps.amin(0), strict=True)]
            first_steps.fill_(QUIET)
        pace.advance(steps)
        return list(raster[..., :neurons].split([group.size for group in circuit.populations], 2)), raised
