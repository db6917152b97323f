"""Random sequences of what users do. After each step a kernel must equal the torch back end.

For a long search: ``CORTORCH_SEARCH=3000 pytest tests/test_sessions.py --timeout 0``, with so many new sequences.
"""

import copy
import enum
import os
import pickle
import tempfile
import types
from collections import deque
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule
from torch.testing import assert_close

import cortorch
from cortorch import nn
from cortorch.circuits import PoissonDrive, Projection, SpikingNetwork
from cortorch.wiring import Probability

pytestmark = pytest.mark.filterwarnings("ignore:.*torch back end")


@dataclass(slots=True)
class Slots:
    gain: float = 1.0


class Computed:
    def __init__(self):
        self.parts = [1.0]

    @property
    def gain(self):
        return self.parts[-1]


def make_closure():
    value = 1.0

    def write(new):
        nonlocal value
        value = new

    return (lambda: value), write


def renew_globals():
    """All that `Cell.step` reads from outside its module."""
    globals().update(GAIN=1.0, SLOTS=Slots(), QUEUE=deque([1.0]), TABLE={"gain": 1.0}, ARRAY=np.ones(2))
    globals().update(SPACE=types.SimpleNamespace(inner=Computed()), MODULE=types.ModuleType("settings"))
    globals().update(TENSOR=torch.ones(6, dtype=torch.float64), VIEW=types.MappingProxyType({"gain": 1.0}))
    globals().update(zip(("READ", "WRITE"), make_closure(), strict=True), BOUND=partial(scaled, by=1.0))
    MODULE.gain = Kind.ONLY.gain = TENSOR.gain = WRITE.gain = 1.0
    globals().update(ROW=np.ones(1, [("gain", float)])[0])
    Cell.in_class, Cell.leak, scaled.__defaults__, constant.__code__ = 1.0, slow_leak, (1.0,), one.__code__
    Rule.on_spike, os.environ["CORTORCH_TEST_GAIN"] = potentiate, "1"


GAIN = SLOTS = QUEUE = TABLE = ARRAY = SPACE = MODULE = TENSOR = VIEW = READ = WRITE = BOUND = ROW = None
Kind = enum.Enum("Kind", "ONLY")


def scaled(by=1.0):
    return by


def constant():
    return 1.0


def one():
    return 1.0


def more():
    return 1.25


def slow_leak(self, v):
    return 0.125 * v


def fast_leak(self, v):
    return 0.25 * v


def potentiate(self, s):
    s.weight = s.weight + self.rate * s.x


def depress(self, s):
    s.weight = s.weight + -2 * self.rate * s.x


class Cell(nn.Neuron):
    def __init__(self, size):
        super().__init__(size, {"v": 0.0}, ("current",), learned={"theta": 1.0})
        self.number, self.each, self.listed, self.asks_system = 1.0, torch.ones(size), [1.0], False

    def step(self, s, current, dt):
        gain = GAIN * SLOTS.gain * QUEUE[-1] * TABLE["gain"] * float(ARRAY[1]) * SPACE.inner.gain * MODULE.gain
        gain *= VIEW["gain"] * READ() * BOUND() * scaled() * constant() * self.in_class * self.listed[0]
        gain *= Kind.ONLY.gain * TENSOR.gain * WRITE.gain * float(ROW["gain"])
        gain *= self.from_system() if self.asks_system else 1.0
        drive = (current + 0.25 * s.uniform()) * (gain * self.number * TENSOR * self.each.sqrt())
        v = s.v - self.leak(s.v) + drive.clamp(max=5)
        fired = v > s.theta
        s.v = torch.where(fired, 0.0, v)
        s.theta = s.theta + 0.01 * fired
        return fired

    def from_system(self):
        return float(os.environ["CORTORCH_TEST_GAIN"])


class Rule(nn.Synapse):
    traces = {"x": nn.Trace(5.0)}
    variables = {"use": 1.0}
    rate = 0.01

    def on_arrival(self, s):
        s.use = 0.5 * s.use + 0.25
        return s.weight * s.use


def build(backend, many):
    """With `many`, one projection is too large for its wiring to be compared in every call."""
    torch.manual_seed(0)
    indices = torch.stack([torch.randint(size, (5000 if many else 20,)) for size in (6, 4)])
    links = [
        Projection(
            "x",
            "a",
            nn.StaticSynapse(4, 6, torch.rand(len(indices[0])) * 3, 0.1 / len(indices[0]) * 20, indices=indices),
        ),
        Projection("a", "b", Rule(6, 5, 2 * torch.rand(5, 6), 5.0)),
        Projection("b", "a[1:]", nn.TripletSynapse(5, 5, 1.0, 0.1, wiring=Probability(0.7))),
    ]
    cells = {"a": Cell(6), "b": nn.LIF(5, input="delta", tau=torch.full((5,), 10.0), current=12.0)}
    drives = [PoissonDrive("b", 100.0, 2.0)]
    return SpikingNetwork({"x": 4}, cells, links, dt=1.0, drives=drives, backend=backend, dtype=torch.float64)


def cell(net):
    return net.populations["a"]


def lif(net):
    return net.populations["b"]


def synapse(net, number):
    return net.projections[number].synapse


#: Each changes something that both networks read, to the value x.
SHARED = {
    "a global": lambda x: globals().update(GAIN=x),
    "a slot": lambda x: setattr(SLOTS, "gain", x),
    "a holder replaced": lambda x: globals().update(SLOTS=Slots(x)),
    "a deque": lambda x: QUEUE.append(x),
    "a dict": lambda x: TABLE.update(gain=x),
    "a view replaced": lambda x: globals().update(VIEW=types.MappingProxyType(TABLE)),
    "an array": lambda x: ARRAY.fill(x),
    "behind a property": lambda x: SPACE.inner.parts.append(x),
    "a module's global": lambda x: setattr(MODULE, "gain", x),
    "a tensor, through data": lambda x: TENSOR.data.fill_(x),
    "an Enum's attribute": lambda x: setattr(Kind.ONLY, "gain", x),
    "a tensor's attribute": lambda x: setattr(TENSOR, "gain", x),
    "a function's attribute": lambda x: setattr(WRITE, "gain", x),
    "a table's row": lambda x: ROW.__setitem__("gain", x),
    "a closure": lambda x: WRITE(x),
    "a partial's keyword": lambda x: BOUND.keywords.update(by=x),
    "a default": lambda x: setattr(scaled, "__defaults__", (x,)),
    "code swapped": lambda x: setattr(constant, "__code__", (more if x > 1 else one).__code__),
    "a class attribute": lambda x: setattr(Cell, "in_class", x),
    "a class's method": lambda x: setattr(Cell, "leak", fast_leak if x > 1 else slow_leak),
    "a class's handler": lambda x: setattr(Rule, "on_spike", depress if x > 1 else potentiate),
    "the environment": lambda x: os.environ.update(CORTORCH_TEST_GAIN=str(x)),
}
#: Each changes one network.
OWN = {
    "an attribute": lambda net, x: setattr(cell(net), "number", x),
    "an attribute, to a tensor": lambda net, x: setattr(cell(net), "number", torch.tensor(x, dtype=torch.float64)),
    "an attribute, through vars": lambda net, x: vars(cell(net)).update(in_class=x),
    "a list": lambda net, x: cell(net).listed.insert(0, x),
    "a tensor in place": lambda net, x: cell(net).each.mul_(x),
    "a tensor, through data": lambda net, x: cell(net).each.data.fill_(x),
    "a tensor's data replaced": lambda net, x: setattr(cell(net).each, "data", cell(net).each * x),
    "a tensor, through NumPy": lambda net, x: lif(net).tau.numpy().fill(10 * x),
    "a switch": lambda net, x: setattr(cell(net), "asks_system", x > 1),
    "a built-in setting": lambda net, x: setattr(lif(net), "current", 12 * x),
    "a built-in choice": lambda net, x: setattr(lif(net), "method", "exact" if x > 1 else "euler"),
    "a rule's rate": lambda net, x: setattr(synapse(net, 1), "rate", 0.01 * x),
    "a rule's traces": lambda net, x: setattr(synapse(net, 1), "traces", {"x": nn.Trace(5 * x)}),
    "a rule's order": lambda net, x: setattr(synapse(net, 2), "first", "spike" if x > 1 else "arrival"),
    "a rule's tau": lambda net, x: setattr(synapse(net, 2), "tau_plus", 15 * x),
    "plastic": lambda net, x: setattr(synapse(net, 1), "plastic", x > 1),
    "a drive": lambda net, x: setattr(net.drives[0], "rate", 100 * x),
    "a port": lambda net, x: setattr(net.projections[1], "role", "inhibitory" if x > 1 else "excitatory"),
    "the seed": lambda net, x: setattr(net, "seed", int(8 * x)),
    "stateful": lambda net, x: setattr(net, "stateful", x < 2),
    "dt": lambda net, x: setattr(net, "dt", 0.5 if x == 2 else 1.0),
    "an instance's method": lambda net, x: setattr(cell(net), "leak", partial(fast_leak if x > 1 else slow_leak, None)),
    "an instance's handler": lambda net, x: setattr(
        synapse(net, 1), "on_spike", types.MethodType(depress, synapse(net, 1))
    ),
    "a learned variable": lambda net, x: cell(net).theta.data.fill_(x),
    "a start": lambda net, x: cell(net).set_initial(v=x / 2),
    "a neuron's state": lambda net, x: net.set_state("b[1:3]", v=-55 - x),
    "a synapse's state": lambda net, x: synapse(net, 1).set_state(use=x),
}
#: Each changes one synapse.
EDITS = {
    "weights in place": lambda own, x: own.weight.mul_(x),
    "weights through data": lambda own, x: own.weight.data.mul_(x),
    "weights assigned": lambda own, x: setattr(own, "weight", own.weight.numpy() * x),
    "weights loaded": lambda own, x: own.load_state_dict(own.state_dict() | {"weight": own.weight * x}),
    "normalised": lambda own, x: own.normalize(x),
    "delays in place": lambda own, x: own.delays.fill_(x),
    "delays through data": lambda own, x: own.delays.data.add_(x).clamp_(max=5),
    "delays through NumPy": lambda own, x: own.delays.numpy().fill(2 * x),
    "delays set": lambda own, x: own.set_delays(x),
    "targets through data": lambda own, x: own.post.data.copy_(own.post.roll(1)),
}
MODES = {
    "eval": lambda net: net.eval(),
    "train": lambda net: net.train(),
    "freeze": cortorch.freeze,
    "unfreeze": cortorch.unfreeze,
    "one part's eval": lambda net: synapse(net, 1).eval(),
    "reset": lambda net: net.reset(),
    "reset with a seed": lambda net: net.reset(generator=3),
    "one part's reset": lambda net: synapse(net, 1).reset(),
    "a move": lambda net: net.to("cpu", torch.float64),
}


def saved_and_loaded(net):
    with tempfile.TemporaryDirectory() as folder:
        cortorch.save(net, Path(folder, "net"))
        loaded = cortorch.load(Path(folder, "net"))
    for own, original in zip(loaded.modules(), net.modules(), strict=True):
        own.training = original.training  # a model is loaded in eval()
    return loaded


COPIES = {"deepcopy": copy.deepcopy, "pickle": lambda net: pickle.loads(pickle.dumps(net)), "save": saved_and_loaded}
VALUES = st.sampled_from([0.5, 0.75, 1.25, 2.0])


class Session(RuleBasedStateMachine):
    nets = ()

    @initialize(many=st.booleans())
    def begin(self, many):
        renew_globals()
        self.nets, self.trials = [build(backend, many) for backend in ("numba", "torch")], 1

    def on_both(self, action):
        """Both must give a result, or both the same error. It returns the results."""
        results, errors = [], []
        for net in self.nets:
            try:
                results.append(action(net))
            except cortorch.InputError as error:
                errors.append(str(error))
        assert not errors or errors == errors[:1] * 2
        return results

    @invariant()
    def run_a_little(self):
        if self.nets:
            self.run(steps=2, trials=self.trials, dense=False)

    @rule(steps=st.integers(0, 9), trials=st.sampled_from([1, 1, 3]), dense=st.booleans())
    def run(self, steps, trials, dense):
        self.trials = trials
        spikes = torch.rand(trials, steps, 4) < 0.3
        results = self.on_both(lambda net: net(spikes) if dense else tuple(net.run(spikes, record={"a": "v"})))
        if not results:  # as when delays were changed under spikes in flight
            self.on_both(MODES["reset"])
            return
        assert_close(*results)
        assert_close(*(net.state_dict() for net in self.nets))
        assert_close(*([net.get_state("a"), net.get_state("b"), net.time] for net in self.nets))

    @rule(what=st.sampled_from(sorted(SHARED)), value=VALUES)
    def change_outside(self, what, value):
        SHARED[what](value)

    @rule(what=st.sampled_from(sorted(OWN)), value=VALUES)
    def change_a_setting(self, what, value):
        self.on_both(lambda net: OWN[what](net, value))

    @rule(what=st.sampled_from(sorted(EDITS)), number=st.integers(0, 2), value=VALUES)
    def edit_synapses(self, what, number, value):
        self.on_both(lambda net: EDITS[what](synapse(net, number), value))

    @rule(what=st.sampled_from(sorted(MODES)))
    def switch(self, what):
        self.on_both(MODES[what])

    @rule(how=st.sampled_from(sorted(COPIES)), which=st.integers(0, 1))
    def go_on_with_a_copy(self, how, which):
        """Only one is replaced, so the copy is held against an original."""
        if how == "deepcopy" or "on_spike" not in vars(synapse(self.nets[which], 1)):
            try:
                self.nets[which] = COPIES[how](self.nets[which])
            except cortorch.InputError as error:
                assert how == "save" and "a checkpoint cannot hold" in str(error)

    def teardown(self):
        os.environ.pop("CORTORCH_TEST_GAIN", None)


TestSession = Session.TestCase
SEARCH = int(os.environ.get("CORTORCH_SEARCH", 0))
PHASES = [Phase.generate]  # shrinking a sequence would take minutes
TestSession.settings = settings(
    max_examples=SEARCH or 15, stateful_step_count=25, derandomize=not SEARCH, phases=PHASES
)


@pytest.mark.parametrize("what", [*SHARED, *(f"own: {name}" for name in OWN), *(f"edit: {name}" for name in EDITS)])
def test_each_change_alone_is_followed(what):
    session, (kind, _, name) = Session(), what.rpartition(": ")
    session.begin(many=True)
    session.change_a_setting("a switch", 2.0 if "environment" in what else 0.5)
    session.run(9, 1, False)
    if kind == "edit":
        for _ in range(2):  # until no spike is in flight
            session.on_both(lambda net: net.run(duration=4))
        session.edit_synapses(name, 0, 2.0)
    else:
        (session.change_a_setting if kind else session.change_outside)(name, 2.0)
    session.run(9, 1, False)
    session.teardown()
