"""Faster ways to the results that `cortorch.functional` defines. Nothing here is public."""
