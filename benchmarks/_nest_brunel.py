"""Brunel's network at g = 5 and η = 2. It prints the seconds and the rate. This needs NEST, and not cortorch."""

import sys
import time

import nest

threads, duration = int(sys.argv[1]), float(sys.argv[2])
nest.set_verbosity("M_ERROR")
nest.set(resolution=0.1, local_num_threads=threads)
constants = {"C_m": 1.0, "tau_m": 20.0, "t_ref": 2.0, "E_L": 0.0, "V_reset": 10.0, "V_m": 0.0, "V_th": 20.0}
cells = nest.Create("iaf_psc_delta", 12_500, constants)
outside, recorder = nest.Create("poisson_generator", params={"rate": 20_000.0}), nest.Create("spike_recorder")
for name, weight in (("excitatory", 0.1), ("inhibitory", -0.5)):  # the compact kind, with one weight for all
    nest.CopyModel("static_synapse_hom_w_hpc", name, {"weight": weight, "delay": 1.5})
nest.Connect(outside, cells, syn_spec="excitatory")
for sources, degree, name in ((cells[:10_000], 1000, "excitatory"), (cells[10_000:], 250, "inhibitory")):
    nest.Connect(sources, cells, {"rule": "fixed_indegree", "indegree": degree, "allow_multapses": False}, name)
nest.Connect(cells, recorder)
nest.Simulate(1.5)  # sorts the synapses
began = time.perf_counter()
nest.Simulate(duration)
print(time.perf_counter() - began, recorder.n_events / 12_500 / (duration / 1000))
