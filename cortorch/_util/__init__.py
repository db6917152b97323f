"""Checks, devices, files, progress and ranks: what every package may use, and no user need see."""
