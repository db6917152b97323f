"""Checking GPU code without a GPU. Run these from the repository's root, without TRITON_INTERPRET.

`compiler` compiles a launch as Triton's JIT would, for any architecture. `simulator` runs the resulting PTX on the
CPU, where it finds races and bad addresses and counts instructions. `pretend` is a device that holds real values and
obeys CUDA's rules. `graphs` stands in for the capture and replay of CUDA graphs.
"""
