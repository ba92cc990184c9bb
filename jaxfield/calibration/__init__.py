"""Fitting the parameters of a gate or a stimulus, by gradients through a simulated ensemble.

`calibrate` is the entry point. `aims` says what is wanted, `objective` turns that into a differentiable loss,
and `descent` minimises it.
"""
