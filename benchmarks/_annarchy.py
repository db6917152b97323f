"""Print ANNarchy's seconds for a step of a network of benchmarks/rates.py. This needs ANNarchy, and not cortorch."""

import sys
import time

import ANNarchy

size, share, learns, steps, folder = (
    int(sys.argv[1]),
    float(sys.argv[2]),
    sys.argv[3] == "True",
    int(sys.argv[4]),
    sys.argv[5],
)
net = ANNarchy.Network(dt=1.0)
net.config(dtype=ANNarchy.float32, num_threads=1)
cells = net.create(size, ANNarchy.Neuron(equations="10.0 * dr/dt = -r + tanh(sum(exc) + 0.5)"))
oja = ANNarchy.Synapse(equations="dw/dt = 0.0001 * post.r * (pre.r - post.r * w)")
link, weights = net.connect(cells, cells, "exc", oja if learns else None), ANNarchy.Uniform(-(size**-0.5), size**-0.5)
if share == 1:
    link.all_to_all(weights=weights, allow_self_connections=True)
else:
    link.fixed_probability(share, weights=weights)
net.compile(directory=folder, silent=True)
times = []
for _ in range(4):
    start = time.perf_counter()
    net.simulate(steps)
    times.append((time.perf_counter() - start) / steps)
print(min(times))
