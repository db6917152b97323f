"""The workings of `SpikingNetwork`."""
