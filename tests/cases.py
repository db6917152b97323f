"""A small instance of every public module, with an input and a way to take one step."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from cortorch import circuits, models, nn, vision, wiring
from cortorch.circuits import Projection
from cortorch.functional import Conductances, hexagonal_lattice, neighbours


def call(module, x):
    return module(x)


@dataclass
class Case:
    make: Callable  # (seed, **device and dtype)
    shape: tuple  # of one sample
    step: Callable = call
    binary: bool = False
    learns: bool = True
    fast_state: bool = False
    any_width: bool = False

    def input(self, batch, seed=0, dtype=torch.float32):
        x = torch.rand(batch, *self.shape, generator=torch.Generator().manual_seed(seed))
        return (x < 0.4 if self.binary else x).to(dtype)


def then_learn(arguments):
    def step(module, x):
        y = module(x)
        module.learn(*arguments(x, y))
        return y

    return step


def pre_post(x, y):
    return x, y


def spiking(seed, **options):
    delays = torch.rand(4, 6, generator=torch.Generator().manual_seed(seed), device="cpu")
    links = [Projection("x", "a", nn.DelaySTDPSynapse(6, 4, delays, w_max=4.0))]
    return circuits.SpikingNetwork({"x": 6}, {"a": nn.ConductanceLIF(4, refractory=0.3)}, links, **options)


def columns(seed, **options):
    links = [Projection("x", "a"), Projection("a", "b"), Projection("b", "a", role="modulating")]
    return circuits.ColumnNetwork({"x": 6}, {"a": 3, "b": 2}, links, period=2, generator=seed, **options)


def memory(seed, **options):
    model = models.VisualMemory(2, 6, 3, 2, generator=seed, **options)
    model.period = 2.0
    return model


def face_memory(seed, **options):
    model = vision.FaceMemory(models.VisualMemory(6, 80, 2, 2, recurrent=False, generator=seed, **options), ["a", "b"])
    model.memory.period = 1.0
    return model


def face_album(seed, **options):
    views = torch.rand(3, 2, 6, 40, generator=torch.Generator().manual_seed(seed), device="cpu", dtype=torch.float32)
    backend = options.pop("backend", "auto")
    with torch.device("cpu"):  # its constructor learns, and so needs values
        model = vision.FaceAlbum(["a", "b"], views, torch.tensor([0, 1, 1]), backend=backend, generator=seed)
    model.memory.period = 1.0
    return model.to(**{"device": torch.get_default_device(), "dtype": torch.get_default_dtype()} | options)


def competing(seed, **options):
    link = Projection("x", "a", nn.NeighbourhoodMax(wiring.Sheet(2, 3), 1))
    return circuits.Network({"x": 6}, {"a": nn.LeakyRate(6)}, [link], generator=0, **options)


def pathways(seed, **options):
    population = nn.StochasticPopulation(30, [range(10), range(5, 20)], 0.9, 0.1, generator=seed)
    return circuits.PathwayNetwork(population, nn.PathwayReadout(30, 2), **options)


def neuron_case(kind, scale, **settings):
    return Case(lambda s, **o: kind(6, generator=0, **settings, **o), (6,), lambda m, x: m(scale * x), learns=False)


def synapse_case(kind, learns=True, **settings):
    def make(seed, **options):
        return kind(6, 4, torch.arange(24).view(4, 6) % 3 * 0.1, **settings, **options)

    return Case(make, (6,), then_learn(lambda x, y: (x[:, :4],)), binary=True, learns=learns, fast_state=True)


def rewarded(seed, **options):
    synapse = nn.RewardSynapse(6, 4, 0.1, 2.0, rate=0.005, period=0.3, wiring=wiring.InDegree(5), generator=seed)
    links = [Projection("x", "a", synapse), Projection("x", "dopamine", nn.StaticSynapse(6, 1))]
    populations = {"a": nn.LIF(4, input="delta", refractory=0.2), "dopamine": nn.Modulator()}
    return circuits.SpikingNetwork({"x": 6}, populations, links, generator=0, **options)


class Hebb(nn.LinearSynapse):
    def on_settled(self, s):
        s.weight = s.weight + 0.1 * s.batch_mean(s.target.r * (s.source.output - s.weight))


def rate_layer(seed, **options):
    weight = torch.rand(4, 6, generator=torch.Generator().manual_seed(seed), device="cpu")
    links = [Projection("x", "a", Hebb(6, 4, weight=weight))]
    cells, episode = {"a": nn.LeakyRate(4, torch.tanh, tau=0.5)}, circuits.Episode(0.5, "pooled")
    return circuits.Network({"x": 6}, cells, links, episode=episode, generator=0, **options)


def coupled(seed, **options):
    links = [
        Projection("x", "a", nn.StaticSynapse(6, 4, weight=4.0)),
        Projection("a", "a", nn.GapJunction(4, 4, 0.2, 0.1)),
    ]
    return circuits.Network({"x": 6}, {"a": nn.LIF(4, input="delta")}, links, generator=0, **options)


PAIRED = then_learn(pre_post)
CASES = {
    nn.TwoCompartmentNeuron: Case(
        lambda s, **o: nn.TwoCompartmentNeuron(**o),
        (6,),
        lambda m, x: m(Conductances(x, x, x.new_zeros(x.shape[0], 6)))[0],
        learns=False,
    ),
    nn.HebbianSynapse: Case(lambda s, **o: nn.HebbianSynapse(6, 4, min_samples=10, generator=s, **o), (6,), PAIRED),
    nn.AntiHebbianInhibition: Case(
        lambda s, **o: nn.AntiHebbianInhibition(6, **o), (6,), then_learn(lambda x, y: (x, x + y))
    ),
    nn.FixedInhibition: Case(
        lambda s, **o: nn.FixedInhibition(neighbours(hexagonal_lattice(6)), **o), (6,), learns=False
    ),
    nn.HomeostaticGain: Case(lambda s, **o: nn.HomeostaticGain(6, **o), (6,), then_learn(lambda x, y: (y,))),
    nn.Whitening: Case(lambda s, **o: nn.Whitening(6, min_samples=10, **o), (6,), then_learn(lambda x, y: (x,))),
    nn.OjaSynapse: Case(lambda s, **o: nn.OjaSynapse(6, 2, generator=s, **o), (6,), PAIRED),
    nn.BCMSynapse: Case(lambda s, **o: nn.BCMSynapse(6, 2, generator=s, **o), (6,), PAIRED),
    nn.GammaColumn: Case(
        lambda s, **o: nn.GammaColumn(6, **o), (6,), lambda m, x: m(x, x, omega=0.5, nu=0.5), learns=False
    ),
    nn.HomeostaticThreshold: Case(
        lambda s, **o: nn.HomeostaticThreshold(6, **o), (6,), then_learn(lambda x, y: (x, 25.0))
    ),
    nn.BidirectionalSynapse: Case(
        lambda s, **o: nn.BidirectionalSynapse(6, 2, **o), (3, 6), then_learn(lambda x, y: (x, x[..., :2], 1.0))
    ),
    nn.ConductanceLIF: Case(lambda s, **o: nn.ConductanceLIF(6, **o), (6,), lambda m, x: m(30 * x, x), learns=False),
    nn.LIF: neuron_case(nn.LIF, 30, noise=1.0, tau=torch.linspace(5, 10, 6)),
    nn.Izhikevich: neuron_case(nn.Izhikevich, 150),
    nn.AdEx: neuron_case(nn.AdEx, 1500),
    nn.PoissonSource: neuron_case(nn.PoissonSource, 5000),
    nn.Modulator: Case(lambda s, **o: nn.Modulator(**o), (1,), learns=False),
    nn.TwoCompartmentSpiking: neuron_case(nn.TwoCompartmentSpiking, 2),
    nn.Homeostatic: Case(
        lambda s, **o: nn.Homeostatic(nn.LIF(6, input="delta"), nn.HomeostaticThreshold(6), **o),
        (6,),
        lambda m, x: m(30 * x),
    ),
    nn.GammaWinner: Case(
        lambda s, **o: nn.GammaWinner(nn.LIF(6, input="delta"), **o), (6,), lambda m, x: m(30 * x), learns=False
    ),
    nn.RateToSpikes: Case(lambda s, **o: nn.RateToSpikes(5.0, dt=1.0, generator=s, **o), (6,), any_width=True),
    nn.SpikesToRates: Case(lambda s, **o: nn.SpikesToRates(**o), (5, 6), binary=True, learns=False, any_width=True),
    nn.AntiHebbianSynapse: synapse_case(nn.AntiHebbianSynapse, weight=0.5, period=0.1),
    nn.DelaySTDPSynapse: synapse_case(nn.DelaySTDPSynapse),
    nn.StaticSynapse: synapse_case(nn.StaticSynapse, learns=False, weight=-0.5),
    nn.TripletSynapse: synapse_case(nn.TripletSynapse, a2_plus=0.01),
    nn.ShortTermSynapse: synapse_case(nn.ShortTermSynapse, learns=False),
    nn.RewardSynapse: Case(rewarded, (12, 6), binary=True, fast_state=True),  # it needs a network around it
    nn.LeakyRate: Case(lambda s, **o: nn.LeakyRate(6, torch.relu, **o), (6,), learns=False),
    nn.LinearSynapse: Case(lambda s, **o: nn.LinearSynapse(6, 4, weight=0.5, **o), (6,), learns=False, fast_state=True),
    nn.GapJunction: Case(coupled, (12, 6), binary=True, learns=False, fast_state=True),
    nn.NeighbourhoodMax: Case(competing, (12, 6), learns=False, fast_state=True),
    nn.StochasticPopulation: Case(
        lambda s, **o: nn.StochasticPopulation(30, [range(10), range(5, 20)], generator=s, **o),
        (2,),
        binary=True,
        fast_state=True,
    ),
    nn.PathwayReadout: Case(
        lambda s, **o: nn.PathwayReadout(6, 2, **o), (6,), then_learn(lambda x, y: (x, x[:, :2])), binary=True
    ),
    circuits.Macrocolumn: Case(lambda s, **o: circuits.Macrocolumn(6, 7, duration=5, generator=s, **o), (6,)),
    circuits.ColumnNetwork: Case(columns, (6,)),
    circuits.GammaLayer: Case(lambda s, **o: circuits.GammaLayer(2, 6, 3, period=2, generator=s, **o), (2, 6)),
    circuits.SpikingNetwork: Case(spiking, (12, 6), binary=True, fast_state=True),
    circuits.Network: Case(rate_layer, (6,), fast_state=True),
    circuits.PathwayNetwork: Case(pathways, (2,), binary=True, fast_state=True),
    models.Layer4Network: Case(lambda s, **o: models.Layer4Network(19, 7, generator=s, **o), (19,)),
    models.Layer4Sheet: Case(lambda s, **o: models.Layer4Sheet(2, 7, 7, generator=s, **o), (61,)),
    models.GCAL: Case(lambda s, **o: models.GCAL(10, 0.3, generator=s, **o), (52, 52), fast_state=True),
    models.VisualMemory: Case(memory, (2, 6)),
    models.SynfireRing: Case(
        lambda s, **o: models.SynfireRing(30, recurrent=True, generator=s, **o),
        (30, 30),
        lambda m, x: m({"stimulus": x}),
        binary=True,
        fast_state=True,
    ),
    models.PathwayAssembly: Case(
        lambda s, **o: models.PathwayAssembly(
            400, 3, 20, p=0.9, p0=0.05, layout="distance2d", plastic=True, generator=s, **o
        ),
        (3,),
        binary=True,
        fast_state=True,
    ),
    vision.GaborJets: Case(lambda s, **o: vision.GaborJets(2, 3, **o), (1, 9, 8), learns=False),
    vision.Layer4Conv2d: Case(lambda s, **o: vision.Layer4Conv2d(2, 5, 3, generator=s, **o), (2, 16, 15)),
    vision.Layer4Stack: Case(lambda s, **o: vision.Layer4Stack(2, (5, 4), grid=2, generator=s, **o), (2, 16, 15)),
    vision.FaceMemory: Case(face_memory, (6, 40)),
    vision.FaceAlbum: Case(face_album, (6, 40)),
}
