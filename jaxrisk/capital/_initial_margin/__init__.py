"""The initial margin at every date, learnt from simulated paths."""
