"""The layered visual memory (Jitsev and von der Malsburg 2009)."""
