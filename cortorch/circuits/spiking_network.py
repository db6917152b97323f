from __future__ import annotations

from cortorch.circuits.network import Network


class SpikingNetwork(Network):
    """A :class:`Network`, under the name that suits one of spiking neurons.

    >>> import torch
    >>> from cortorch.circuits import Projection
    >>> from cortorch.functional import Spikes
    >>> from cortorch.nn import DelaySTDPSynapse
    >>> link = Projection("x", "cells", DelaySTDPSynapse(40, 3, delays=1.0))
    >>> net = SpikingNetwork({"x": 40}, {"cells": 3}, [link])
    >>> volley = Spikes(time=torch.zeros(40), unit=torch.arange(40))
    >>> net.run(volley, duration=10).spikes["cells"].time
    tensor([2.9000, 2.9000, 2.9000], dtype=torch.float64)
    """
