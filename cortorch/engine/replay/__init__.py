"""Capturing work as a CUDA graph once, and replaying it, so that the GPU does not wait for Python.

`recording` captures, checks and replays. `slots` says when to capture, and when a graph is out of date. `modules`
serves the calls of rate circuits, and `gradients` those that are differentiated. Spiking steps need only the first.
"""
