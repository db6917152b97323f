"""The layer-4 macrocolumn on the skin (Gong 2008)."""
