"""Probabilities that are too small for plain sampling, by an interacting particle method."""
