"""All that serves only the programs and the files of earlier releases.

`spiking` and `rate_synapses` adapt modules that are called through ``forward`` and ``learn``. Nothing else may probe a
module. `format1`, `configs`, `memories` and `pickles` read what those releases stored.
"""
