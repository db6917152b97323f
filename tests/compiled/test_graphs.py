"""CUDA graphs on the pretend GPU: what the host is spared, and that a replay never runs on something old."""

import copy
import gc
import os
import pickle
import runpy
import warnings
import weakref
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch
from cases import CASES
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule
from test_backends import close
from test_kernels import everything
from test_rates import Oja

import cortorch
from cortorch import nn
from cortorch._util import capture
from cortorch.circuits import ColumnNetwork, Macrocolumn, Projection, Record, SpikingNetwork
from cortorch.engine.cuda import launch
from cortorch.engine.cuda.spiking import routes, schedule
from cortorch.engine.replay import recording, slots
from cortorch.experiments.benchmark import coba
from cortorch.models import Layer4Network, VisualMemory
from cortorch.vision import Layer4Conv2d
from cortorch.wiring import Total
from tools.gpu import compiler
from tools.gpu.graphs import CaptureError, Graph
from tools.gpu.pretend import PretendGpu
from tools.gpu.simulator import Simulator

pytestmark = [
    pytest.mark.compiled,
    pytest.mark.filterwarnings("ignore:.*too coarse", "error:.*Using (the )?torch", "error:.*a CUDA graph"),
]


@pytest.fixture
def gpu():
    with PretendGpu(Simulator(find_races=False)).installed() as pretended:
        yield pretended
    assert not pretended.simulator.faults


@pytest.fixture
def spread(monkeypatch):
    monkeypatch.setattr(schedule, "is_small", lambda jobs, trials: False)


def plainly(call, *args, **options):
    with mock.patch.object(recording, "has_graphs", lambda device: False):
        return call(*args, **options)


def hosts_calls(gpu, work):
    for counter in (gpu.launches, gpu.waits, gpu.driver.calls, gpu.driver.replayed):
        counter.clear()
    work()
    return gpu.launches + gpu.driver.calls


def layer4():
    return Layer4Network(19, 7, generator=0).cuda()


def front_end():
    layer = Layer4Conv2d(2, 5, 3, generator=0)
    for part in layer.modules():
        vars(part).update({"min_samples": 8} if "min_samples" in vars(part) else {})
    return layer.cuda()


def columns():
    links = [Projection("x", "a"), Projection("a", "b"), Projection("b", "a", role="modulating")]
    net = ColumnNetwork({"x": 6}, {"a": 3, "b": 2}, links, period=2, generator=0)
    for link in net.projections:
        link.synapse.rate, link.synapse.scale_every = 0.05, 2
        link.synapse.ceiling.fill_(100)
    return net.cuda()


CIRCUITS = {"layer4": (layer4, (40, 19)), "front end": (front_end, (2, 2, 6, 5)), "columns": (columns, (2, 6))}


def test_the_stand_in_freezes_what_a_real_capture_does(gpu):
    x, rate = torch.ones(3, device="cuda"), [2.0]
    with gpu.driver.users_graph() as graph:
        x.mul_(rate[0])
        y = x + 1
    assert x.tolist() == [1] * 3 and y.isnan().all()
    rate[0] = 5.0
    graph.replay()
    assert y.tolist() == [3] * 3
    x = x.clone()
    with pytest.raises(CaptureError, match="freed"):
        graph.replay()
    copies = [partial(torch.ones(3).to, "cuda", non_blocking=either) for either in (False, True)]
    for mistake in (lambda: float(x.sum()), x.cpu, x.nonzero, *copies):
        with pytest.raises(CaptureError), gpu.driver.users_graph():
            mistake()


@pytest.mark.parametrize(
    ("make", "shape", "in_graph"),
    [
        (Layer4Network, (100, 127), 75),
        (lambda: Layer4Conv2d(3, 64, 8, 2), (12, 3, 32, 32), 145),
        (lambda: VisualMemory(3, 8, 4, 4), (1, 3, 8), 205),
    ],
)
def test_an_update_is_one_replay_and_a_few_copies(gpu, make, shape, in_graph):
    model, x = make().cuda(), torch.rand(shape).cuda()
    for _ in range(3):
        model(x)
    calls = hosts_calls(gpu, lambda: model(x))
    assert calls["replay"] == 1 and calls.total() <= 14 and not gpu.waits, calls
    assert 20 < gpu.driver.replayed.total() <= in_graph, gpu.driver.replayed


def test_quick_updates_do_not_each_ask_the_device_for_skipped_batches(gpu, monkeypatch):
    calls, x = [], torch.rand(40, 19).cuda()
    for seconds in (0, 3600):
        monkeypatch.setattr("cortorch.nn._finite._POLL_EVERY", seconds)
        model = cortorch.models.Layer4Network(19, 7).cuda()
        for _ in range(3):
            model(x)
        calls.append(hosts_calls(gpu, lambda model=model: model(x)).total())
    assert calls[1] <= calls[0] - 3


def own_rule(model):
    """The first rule that has a rate."""
    return next(part for part in model.modules() if isinstance(part, nn.HebbianSynapse | nn.BidirectionalSynapse))


#: Each changes one circuit, by the factor x.
CHANGES = {
    "the rate": lambda m, x: setattr(own_rule(m), "rate", 0.05 * x),
    "the rate, through vars": lambda m, x: vars(own_rule(m)).update(rate=0.04 * x),
    "a strength": lambda m, x: setattr(own_rule(m), "strength", x),
    "its own setting": lambda m, x: vars(m).update(ramp=4 * x, period=1 + x, contrast_floor=0.1 * x),
    "weights in place": lambda m, x: own_rule(m).weight.mul_(x),
    "weights through data": lambda m, x: own_rule(m).weight.data.mul_(x),
    "weights' data replaced": lambda m, x: setattr(own_rule(m).weight, "data", own_rule(m).weight.flip(0) * x),
    "weights assigned": lambda m, x: setattr(own_rule(m), "weight", own_rule(m).weight.square() * x),
    "loaded": lambda m, x: m.load_state_dict({k: v.clone() for k, v in m.state_dict().items()}, assign=x > 1),
    "eval": lambda m, x: m.train(x > 1),
    "one part's eval": lambda m, x: own_rule(m).train(x > 1),
    "frozen": lambda m, x: (cortorch.unfreeze if x > 1 else cortorch.freeze)(m),
    "moved": lambda m, x: m.cpu().cuda(),
    "checked": lambda m, x: cortorch.check(m),
}
#: These give a rule code of the user's, which a column network's kernel refuses.
CODE = {
    "a hook": lambda m, x: own_rule(m).register_forward_hook(lambda part, given, output: output * x),
    "a method": lambda m, x: setattr(own_rule(m), "learn", lambda *_: None),
}


class Session(RuleBasedStateMachine):
    """One circuit replays, and its twin does not. They must agree in every bit."""

    pair = ()

    @initialize(name=st.sampled_from(sorted(CIRCUITS)))
    def begin(self, name):
        make, self.shape = CIRCUITS[name]
        self.pair, self.name, self.rows = [make(), make()], name, self.shape[0]
        self.call(3)

    def call(self, times):
        for _ in range(times):
            x = torch.rand(self.rows, *self.shape[1:]).cuda()
            close(self.pair[0](x), plainly(self.pair[1], x), 0)
        close(*(model.state_dict() for model in self.pair), 0)

    @invariant()
    def goes_on_alike(self):
        if self.pair:
            self.call(1)

    @rule()
    def settle_into_a_graph(self):
        self.call(4)

    @rule(what=st.sampled_from(sorted(CHANGES | CODE)), value=st.sampled_from([0.5, 2.0]))
    def change(self, what, value):
        for model in self.pair if what in CHANGES or self.name != "columns" else ():
            (CHANGES | CODE)[what](model, value)

    @rule(more=st.integers(0, 1))
    def change_the_batch(self, more):
        self.rows = self.shape[0] + more

    @rule()
    def call_without_gradients(self):
        with torch.no_grad():
            self.call(3)

    @rule(how=st.sampled_from([copy.copy, copy.deepcopy]))
    def go_on_with_copies(self, how):
        self.pair = list(map(how, self.pair))


SEARCH = int(os.environ.get("CORTORCH_SEARCH", 0))
TestSession = pytest.mark.usefixtures("gpu")(Session.TestCase)
TestSession.settings = settings(
    max_examples=SEARCH or 6, stateful_step_count=10, derandomize=not SEARCH, phases=[Phase.generate]
)


@pytest.mark.parametrize("name", CIRCUITS)
def test_each_change_alone_is_followed(gpu, name):
    for what in CHANGES | CODE:
        session = Session()
        session.begin(name)
        assert hosts_calls(gpu, partial(session.call, 1))["replay"] == 1
        session.change(what, 0.5)
        session.call(1)


@pytest.mark.parametrize("name", CIRCUITS)
def test_the_stand_in_catches_a_frozen_learning_rate(gpu, name, monkeypatch):
    session = Session()
    session.begin(name)
    monkeypatch.setattr(slots.Slot, "is_stale", lambda self: False)
    session.change("the rate", 0.5)
    with pytest.raises(AssertionError):
        session.call(1)


def test_a_users_code_takes_plain_launches_and_a_bare_subclass_does_not(gpu, monkeypatch, tmp_path):
    class Named(Layer4Network):
        def __init__(self):
            super().__init__(19, 7)

        def describe(self):
            return "mine"

    class Changed(Named):
        def learn(self, x, response):
            super().learn(x, response)

    def replays(model, x):
        return hosts_calls(gpu, lambda: [model(x) for _ in range(5)])["replay"]

    x = torch.rand(40, 19).cuda()
    named = Named().cuda()
    assert replays(named, x) and not replays(Changed().cuda(), x)
    cortorch.save(named, tmp_path / "named")
    model = layer4()
    assert replays(model, x)
    monkeypatch.setattr(nn.HomeostaticGain, "learn", lambda self, post: None)
    assert not replays(model, x)


def test_a_rate_that_keeps_changing_is_seldom_captured(gpu):
    model, x = layer4(), torch.rand(40, 19).cuda()

    def train():
        for update in range(60):
            model.afferent.rate = 0.1 / (1 + update // 4)
            model(x)

    assert hosts_calls(gpu, train)["capture"] <= 2


def test_outputs_are_the_callers_and_autograd_hears_of_the_update(gpu):
    model = layer4()
    inputs = torch.rand(6, 40, 19).cuda()
    outputs, version = [model(x) for x in inputs[:5]], model.afferent.weight._version
    kept = outputs[-1].clone()
    model(inputs[5])
    assert torch.equal(outputs[-1], kept) and model.afferent.weight._version > version


def test_a_graph_outlives_the_caches_and_ends_with_its_module(gpu):
    session = Session()
    session.begin("layer4")
    for steps in range(2, 20):
        Macrocolumn(19, 7, duration=steps, device="cuda").eval()(torch.rand(1, 19).cuda())
    session.call(1)
    assert pickle.loads(pickle.dumps(vars(session.pair[0])[capture.GRAPHS])) is None
    weight = weakref.ref(session.pair[0].afferent.weight)
    gc.collect(), gc.disable()
    try:
        session.pair = ()
        assert weight() is None
    finally:
        gc.enable()


def test_a_second_thread_does_not_share_a_graphs_memory(gpu):
    model, x = layer4().eval(), torch.rand(4, 19).cuda()
    expected = [model(x) for _ in range(3)][-1]
    with vars(model)[capture.GRAPHS].lock:
        assert not hosts_calls(gpu, lambda: close(model(x), expected, 0))["replay"]


@pytest.mark.parametrize("fault", ["skips the last launch", "cannot capture"])
@pytest.mark.parametrize("name", ["layer4", "spiking"])
def test_a_bad_first_replay_falls_back_with_a_warning_and_loses_nothing(gpu, spread, name, fault, monkeypatch):
    end = Graph.capture_end

    def faulty(graph):
        end(graph)
        if len(graph.nodes) == 1:
            return
        if fault == "cannot capture":
            raise RuntimeError("CUDA error: operation not permitted")
        graph.nodes.pop()

    monkeypatch.setattr(Graph, "capture_end", faulty)
    make = layer4 if name == "layer4" else partial(everything, device="cuda")
    ours, twin, x = make(), make(), (torch.rand(40, 19) if name == "layer4" else torch.rand(1, 3, 3) < 0.4).cuda()
    with pytest.warns(RuntimeWarning, match="Going on without graphs") as said:
        for _ in range(5):
            close(ours(x), plainly(twin, x), 0)
    close(ours.state_dict(), twin.state_dict(), 0)
    assert sum("graph" in str(each.message) for each in said) == 1


class Decay(nn.PlasticModule):
    def __init__(self):
        super().__init__()
        self.register_buffer("total", torch.zeros(19))

    def learn(self, x):
        self.total.add_(x.sum(0))


@pytest.mark.parametrize("name", [*CIRCUITS, "one rule", "a user's rule"])
@pytest.mark.parametrize("before", [0, 4])
def test_a_skipped_batch_is_reported_by_a_later_call_without_a_wait(gpu, name, before, monkeypatch):
    monkeypatch.setattr("cortorch.nn._finite._POLL_EVERY", 0)
    make, shape = CIRCUITS.get(name, (lambda: (nn.Whitening(19) if name == "one rule" else Decay()).cuda(), (40, 19)))
    model, x = make(), torch.rand(shape).cuda()
    update = model if name in CIRCUITS else model.learn
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        for _ in range(before):
            update(x)
    gpu.waits.clear()
    with pytest.warns(RuntimeWarning, match="an earlier batch held a NaN"):
        update(x * torch.nan), update(x)
    assert not gpu.waits or before == 0
    with pytest.raises(cortorch.InputError, match="skipped"):
        cortorch.check(model)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        update(x), update(x)


def test_a_spiking_call_reports_an_earlier_ones_nan_without_a_wait(gpu):
    net = SpikingNetwork({}, {"a": nn.LIF(5)}, [], device="cuda")
    good = {"a": torch.zeros(1, 2, 5, device="cuda")}
    net(currents=good), net(currents={"a": good["a"] / 0})
    gpu.waits.clear()
    with pytest.raises(cortorch.InputError, match=r"NaN or infinite at 0\.2 ms"):
        net(currents=good)
    assert not gpu.waits
    net.reset()
    net(currents=good), net(currents=good)


def test_replayed_blocks_of_steps_equal_the_cpus(gpu, spread):
    """Periods and records fall anywhere in a block, and each call has other inputs at other addresses."""
    nets = [everything(device="cuda"), everything(backend="numba")]
    for call, steps in enumerate((7, 7, 7, 70, 7, 7, 7)):
        x, level = torch.rand(1, steps, 3) < 0.4, torch.rand(1, steps, 1)
        for net in nets if call == 5 else ():
            net.populations["cells"].v_threshold = 0.9
        results = []
        for net, device in zip(nets, ("cuda", "cpu"), strict=True):
            record = {"cells[:9]": "v", "w": Record(net.projections[1], "weight", every=0.3)} if call % 3 != 1 else {}
            results.append(net.run(x.to(device), record=record, currents={"cells[130:400]": level.to(device)}))
        close(*results)
    close(nets[0].state_dict(), nets[1].state_dict())
    assert gpu.driver.replayed["steps_kernel"] > 20


def test_a_block_of_steps_is_one_call_of_the_hosts(gpu):
    net = coba(4000, device="cuda")
    net.run(duration=30)
    short, long = (hosts_calls(gpu, partial(net.run, duration=3.2 * blocks)) for blocks in (2, 6))
    assert (long - short)["replay"] == 4 and (long - short).total() <= 5 and short.total() <= 32, short
    assert gpu.driver.replayed == {"steps_kernel": 2 * 6 * 32, "add_": 6}


def test_a_step_of_2000_dense_rates_takes_two_launches_in_a_graph(gpu, monkeypatch):
    """Nothing runs."""
    grids = []
    monkeypatch.setattr(gpu.simulator, "start", lambda kernel, grid, *_: grids.append(grid))
    monkeypatch.setattr(recording, "_replays_alike", lambda *_: True)
    link = Projection("a", "a", nn.LinearSynapse(2000, 2000, weight=0.0))
    net = SpikingNetwork({}, {"a": nn.LeakyRate(2000, torch.tanh)}, [link], backend="triton", dt=1.0, device="cuda")
    net.run(duration=320)
    assert hosts_calls(gpu, partial(net.run, duration=64))["replay"] == 2
    assert gpu.driver.replayed["steps_kernel"] == 2 * 64 and max(grids) == (2000, 1)


def test_an_image_of_an_orientation_map_takes_one_replay_of_three_launches_a_step(gpu, monkeypatch):
    """Nothing runs."""
    monkeypatch.setattr(gpu.simulator, "start", lambda *_: None)
    monkeypatch.setattr(recording, "_replays_alike", lambda *_: True)
    model = cortorch.models.GCAL(24, backend="triton").cuda()
    image = model.blobs(1).cuda()
    for _ in range(4):
        model(image)
    before = gpu.driver.replayed["steps_kernel"]
    calls = hosts_calls(gpu, partial(model, image))
    assert calls["replay"] == 1 and calls.total() < 350, calls  # most are of learning, which is not replayed
    assert gpu.driver.replayed["steps_kernel"] - before <= 3 * 16 + 1


def test_a_sheet_of_macrocolumns_is_replayed(gpu):
    sheet = cortorch.models.Layer4Sheet(3, 7, 7, generator=0)
    ours, x = copy.deepcopy(sheet).cuda(), torch.rand(20, sheet.in_features)
    for _ in range(5):
        close(ours(x.cuda()), sheet(x))
    calls = hosts_calls(gpu, partial(ours, x.cuda()))
    assert calls["replay"] == 1 and calls.total() <= 6 + 6 * 3  # each macrocolumn's rules report skipped batches


def test_replayed_rates_with_delays_and_shared_weights_equal_the_cpus(gpu, spread):
    def make(**options):
        up = Oja(19, 7, 2.0, torch.randn(7, 19, generator=torch.manual_seed(0)) / 4)
        links = [Projection("a", "b", up), Projection("b", "a", nn.LinearSynapse(7, 19, weight=up.T))]
        links.append(Projection("x", "a", nn.LinearSynapse(2, 19, torch.arange(38).view(19, 2) % 3, 0.3)))
        cells = {"a": nn.LeakyRate(19, tau=2.0), "b": nn.LeakyRate(7, torch.tanh, tau=2.0)}
        return SpikingNetwork({"x": 2}, cells, links, dt=1.0, **options)

    ours, theirs = make(device="cuda"), make(backend="numba")
    for x in torch.rand(5, 1, 4, 2):
        close(ours(x.cuda()), theirs(x))
    close(ours.state_dict(), theirs.state_dict())
    assert gpu.driver.replayed["steps_kernel"]


def test_a_step_of_the_microcircuit_takes_two_launches_and_a_third_to_record(monkeypatch):
    """Nothing runs. It has its full size with one synapse in 2,000, and is planned for all of them."""
    sort, grids = routes.by_arrival, []
    monkeypatch.setattr(routes, "by_arrival", lambda wiring: sort(wiring)._replace(synapses=2000 * wiring.synapses))
    build = runpy.run_path(Path(__file__).parents[2] / "examples" / "papers" / "microcircuit.py")["build"]
    monkeypatch.setitem(build.__globals__, "Total", lambda count: Total(max(count // 2000, 1)))
    net = build()
    net.backend = "triton"
    with compiler.launching(lambda kernel, grid, args, constants: grids.append(grid)):
        for record, each in ((None, 2), ({next(iter(net.populations)): "v"}, 3)):
            grids.clear()
            net.run(duration=10 * net.dt, record=record)
            assert len(grids) == 10 * each + 1
    assert len(net.projections) > 50 and max(programs for programs, _ in grids) <= 4200


def test_the_host_stays_half_a_second_ahead_at_most(gpu, spread, monkeypatch):
    """Nothing runs, and a step is said to take 20 ms."""
    launched, ahead, net = [], [], SpikingNetwork({}, {"a": nn.LIF(5)}, [], backend="triton", device="cuda")

    def seconds():
        ahead.append(0.02 * len(launched) - max([0, *gpu.driver.waited_for]))
        return 0.02 * len(launched)

    monkeypatch.setattr(gpu.simulator, "start", lambda *_: launched.append(1))
    monkeypatch.setattr(schedule, "_PASS", 1.0)
    gpu.driver.seconds = seconds
    net.run(duration=40)
    assert len(launched) >= 400 and launch.LONGEST < max(ahead) <= 2 * launch.LONGEST + 0.02


def in_a_users_graph(gpu, step, first, *later):
    """The outputs of its replays on the `later` inputs."""
    static, outputs = first.clone(), []
    with gpu.driver.users_graph() as graph:
        output = step(static)
    for x in later:
        static.copy_(x)
        graph.replay()
        outputs.append(torch.utils._pytree.tree_map(torch.clone, output))
    return outputs


@pytest.mark.parametrize("cls", CASES, ids=lambda cls: cls.__name__)
def test_every_module_can_be_captured_in_a_users_graph(gpu, cls):
    case = CASES[cls]
    ours, twin = (case.make(0, device="cuda") for _ in range(2))
    inputs = [case.input(12, seed).cuda() for seed in range(4)]

    def step(module, x):
        if isinstance(module, nn.Synapse):  # alone, it counts its steps on the host
            module.reset()
        return case.step(module, x)

    step(ours, inputs[0]), step(twin, inputs[0])
    close(in_a_users_graph(gpu, partial(step, ours), *inputs), [step(twin, x) for x in inputs[1:]], 0)
    close(step(ours, inputs[0]), step(twin, inputs[0]), 0)
    close(ours.state_dict(), twin.state_dict(), 0)


@pytest.mark.parametrize("rule", [nn.HebbianSynapse, nn.OjaSynapse, nn.AntiHebbianInhibition])
def test_columns_with_another_rule_can_be_captured(gpu, rule):
    def make():
        own = Projection("a", "a", rule(3)) if rule is nn.AntiHebbianInhibition else None
        links = [Projection("x", "a"), own or Projection("x", "a", rule(6, 3, generator=0))]
        return ColumnNetwork({"x": 6}, {"a": 3}, links, period=2, generator=0).cuda()

    ours, twin, inputs = make(), make(), torch.rand(3, 2, 6).cuda()
    ours(inputs[0]), twin(inputs[0])
    close(in_a_users_graph(gpu, ours, *inputs), [twin(x) for x in inputs[1:]], 0)
    close(ours.state_dict(), twin.state_dict(), 0)


def test_a_spiking_network_keeps_its_time_through_a_users_replays(gpu, spread):
    ours, twin, inputs = everything(device="cuda"), everything(device="cuda"), (torch.rand(5, 1, 3, 3) < 0.4).cuda()
    ours(inputs[0][:, :0])
    close(in_a_users_graph(gpu, ours, *inputs[:4]), [twin(x) for x in inputs[1:4]], 0)
    assert ours.time == twin.time == pytest.approx(0.9)
    close(copy.deepcopy(ours).cpu()(inputs[4].cpu()), twin(inputs[4]))


@pytest.mark.parametrize("backend", ["triton", "torch"])
def test_a_stateless_network_starts_anew_in_each_replay(gpu, backend):
    net = CASES[SpikingNetwork].make(0, device="cuda", stateful=False, backend=backend).eval()
    inputs = [CASES[SpikingNetwork].input(2, seed).cuda() for seed in range(3)]
    expected = [net(x) for x in inputs][1:]
    close(in_a_users_graph(gpu, net, *inputs), expected, 0)


def test_what_a_users_graph_would_get_wrong_is_refused(gpu):
    spikes = torch.zeros(1, 12, 6, device="cuda")
    on_torch, reset = (CASES[SpikingNetwork].make(0, device="cuda", backend=name) for name in ("torch", "auto"))
    synapse, net = nn.StaticSynapse(6, 2, device="cuda"), columns()
    calls = {
        "go on from": [partial(on_torch, spikes), partial(reset, spikes), partial(synapse, spikes[0])],
        "event lists": [partial(reset.run, spikes)],
        "one draw": [partial(net.run, spikes[0], generator=torch.Generator())],
    }
    for message, own in calls.items():
        for call in own:
            call(), reset.reset()
            with pytest.raises(cortorch.InputError, match=message), gpu.driver.users_graph():
                call()


@pytest.mark.parametrize("name", CIRCUITS)
def test_a_users_graph_goes_on_after_a_load(gpu, name):
    make, shape = CIRCUITS[name]
    ours, twin, x = make(), make(), torch.rand(shape).cuda()
    ours(x)
    with gpu.driver.users_graph() as graph:
        output = ours(x)
    ours.load_state_dict(twin.state_dict())
    graph.replay()
    close(output, twin(x), 0)


STALE = {
    "a look at v": lambda net, x: net.v,
    "a reset": lambda net, x: net.reset(),
    "a load": lambda net, x: net.load_state_dict(net.state_dict()),
    "eval": lambda net, x: net.eval()(x),
    "a current": lambda net, x: net(x, currents=1.0),
}


@pytest.mark.parametrize("what", STALE)
def test_a_network_says_when_a_users_graph_of_it_is_out_of_date(gpu, what):
    net, x = CASES[SpikingNetwork].make(0, device="cuda"), torch.zeros(1, 2, 6, device="cuda")
    net(x)
    in_a_users_graph(gpu, net, x, x)
    with pytest.warns(RuntimeWarning, match="Capture again"):
        STALE[what](net, x)


def test_the_outputs_layout_stays_when_a_graph_takes_over(gpu):
    layer, images = front_end(), torch.rand(2, 6, 5, 3).cuda().permute(0, 3, 1, 2)[:, :2]
    assert all(layer(images).is_contiguous() for _ in range(5))
