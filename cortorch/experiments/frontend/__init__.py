"""The layer-4 front end on images."""
