"""Dopamine-modulated STDP (Izhikevich 2007, figure 1), following the author's program daspnet.

One synapse among 80,000 is chosen. Whenever its target fires just after its source, a reward comes 1 to 3 s later.
Nothing else tells the network which synapse that is, and still it grows.
"""

import json
import math
from typing import Any

import torch
from torch import Tensor

from cortorch import analysis, plot
from cortorch.circuits import Projection, Record, SpikingNetwork
from cortorch.functional import Spikes
from cortorch.nn import Izhikevich, Modulator, RewardSynapse, StaticSynapse
from cortorch.wiring import OutDegree

N, N_E = 1000, 800
TAU = -1 / math.log(0.95)  # a trace keeps 95% in each ms


class NoisyIzhikevich(Izhikevich):
    def step(self, s: Any, delta: Tensor, current: Tensor, dt: float) -> Tensor:
        return super().step(s, delta, current + 13 * (s.uniform() - 0.5), dt)


def build() -> SpikingNetwork:
    excites = torch.arange(N) < N_E
    cells = NoisyIzhikevich(N, a=torch.where(excites, 0.02, 0.1), d=torch.where(excites, 8.0, 2.0))
    window = {"a_plus": 0.1 / 0.95, "a_minus": 0.15, "tau_plus": TAU, "tau_minus": TAU}
    excitation = RewardSynapse(
        N_E, N, weight=1.0, wiring=OutDegree(100), signal="dopamine", tau_eligibility=995, **window
    )
    projections = [
        Projection("cells[:800]", "cells", excitation),
        Projection("cells[800:]", "cells[:800]", StaticSynapse(N - N_E, N_E, weight=-1.0, wiring=OutDegree(100))),
        Projection("reward", "dopamine", StaticSynapse(1, 1, weight=0.5)),
    ]
    return SpikingNetwork({"reward": 1}, {"cells": cells, "dopamine": Modulator(tau=199.5)}, projections, dt=1.0)


if __name__ == "__main__":
    torch.manual_seed(0)
    net, seconds = build(), 1200
    synapse = net.projections[0].synapse
    pre, post = synapse.pre, synapse.post
    chosen = int(((post < N_E) & (post != pre)).nonzero()[0])
    synapse.weight[chosen] = 0

    rewards, last_source_spike = [], -math.inf
    record = {"chosen": Record(synapse, "weight", [chosen], every=1000)}
    weights, means, rates = [], [], torch.zeros(N)
    for second in range(seconds):  # a reward is over a second away, so the loop can close once a second
        start = 1000 * second
        due = sorted({time - start for time in rewards if start <= time < start + 1000})
        activity = net.run(Spikes(torch.tensor(due), torch.zeros(len(due))), 1000, record=record)
        spikes = activity.spikes["cells"]
        pair = (spikes.unit == pre[chosen]) | (spikes.unit == post[chosen])
        for time, unit in zip((start + spikes.time[pair]).tolist(), spikes.unit[pair].tolist(), strict=True):
            if unit == pre[chosen]:
                last_source_spike = time
            elif 0 < time - last_source_spike < 20:
                rewards.append(time + int(torch.randint(1001, 3001, ())))
        weights.append(activity.variables["chosen"]["weight"].item())
        means.append(synapse.weight.mean().item())
        rates += analysis.firing_rates(spikes, N, 0, 1000) / seconds

    courses = {
        "weight": torch.tensor([weights, means]).T,
        "rewards so far": (torch.tensor(rewards) <= 1000 * torch.arange(1, seconds + 1)[:, None]).sum(1),
    }
    plot.traces(courses, 1000, "The rewarded synapse (blue) outgrows the mean of all (orange)").savefig("dopamine.png")
    measures = {
        "rate_e": rates[:N_E].mean().item(),
        "rate_i": rates[N_E:].mean().item(),
        "chosen_weight": weights[299::300],
        "rewards": len(rewards),
        "mean_weight": means[-1],
        "median_weight": synapse.weight.median().item(),
        "share_strong": (synapse.weight > 3.6).float().mean().item(),
    }
    print(json.dumps(measures))
