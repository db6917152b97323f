"""What runs a circuit: on torch, which is the definition; on a CPU with Numba; and on a GPU with Triton.

It owns time, queues, delays and threads, and knows no model. A spiking network comes to it as a `spec.Spec`, and runs
on a `backend.Backend`. The rate circuits' kernels are written by hand, and get plain tensors.
"""
