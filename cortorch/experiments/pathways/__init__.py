"""Stochastic pathways (Smyrnakis, Papadopouli, Pallagina and Smirnakis)."""
