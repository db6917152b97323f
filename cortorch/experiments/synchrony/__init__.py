"""Tuning and synchrony in a recording (Lin, Chen and Hung 2014)."""
