"""Fitting inhibition by gradients through the ensemble."""
