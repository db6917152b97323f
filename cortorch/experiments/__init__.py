"""One experiment a paper, and the run folder, config and report that they share. The command is their interface."""
