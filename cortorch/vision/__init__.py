"""Image front ends."""
