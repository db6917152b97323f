"""Short-term depression and facilitation (Tsodyks, Pawelzik and Markram 1998, figure 1): 20 spikes at 20 Hz."""

import json

import torch
from torch import Tensor

from cortorch import plot
from cortorch.circuits import Projection, Record, SpikingNetwork
from cortorch.functional import Spikes
from cortorch.nn import LIF, ShortTermSynapse

# The rule; the membrane's time constant in ms; and resistance times the greatest current, in mV.
KINDS = {
    "depressing": ({"release": 0.5, "tau_recovery": 800, "tau_facilitation": 0, "tau_active": 3}, 40, 25),
    "facilitating": ({"release": 0.03, "tau_recovery": 130, "tau_facilitation": 530, "tau_active": 1.5}, 60, 1540),
}


def respond(rule: dict[str, float], tau: float, strength: float) -> tuple[Tensor, Tensor]:
    """A passive membrane's potential at every step, and the share of the resources that each spike releases."""
    membrane = LIF(
        1, input="current", tau=tau, tau_excitatory=rule["tau_active"], v_rest=0, v_threshold=1e9, method="exact"
    )
    synapse = ShortTermSynapse(1, 1, weight=strength, dtype=torch.float64, **rule)
    net = SpikingNetwork({"axon": 1}, {"cell": membrane}, [Projection("axon", "cell", synapse)])
    train = Spikes(time=50.0 * torch.arange(20), unit=torch.zeros(20))
    variables = net.run(train, 1100, record={"cell": "v", "synapse": Record(synapse, "active", every=50)}).variables
    return variables["cell"]["v"].flatten(), variables["synapse"]["active"].flatten()[:20]


if __name__ == "__main__":
    potentials, measures = {}, {}
    for name, kind in KINDS.items():
        v, releases = respond(*kind)
        potentials[f"{name} (mV)"] = v
        measures[name] = {
            "releases": releases.tolist(),
            "first_peak": v[:500].max().item(),
            "last_peak": v[9500:].max().item(),
        }
    plot.traces(potentials, 0.1, "Short-term plasticity under a regular train").savefig("short_term.png")
    print(json.dumps(measures))
