"""The torch back end: `spiking` is the definition, and `gradient` gives the same with autograd."""
