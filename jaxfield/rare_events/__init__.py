"""Probabilities that are too small for plain sampling, by an interacting particle method.

A population is a group of members that run side by side. Those that near the event are cloned and the
others dropped, and importance weights undo that bias. Independent populations give the error.

In the order in which to read them:

- `spec`: the event, and the score that rises towards it.
- `tilts`: how a score becomes the potential that favours some members.
- `particles`: weighting and resampling, which turn one population into one estimate.
- `populations`: the tasks that workers compute, pilots first.
- `estimates`: the stopping rule and the interval, from the populations' estimates alone.
- `result`: the Dataset and its warnings.
- `estimator`: the loop over cells and looks that ties these together.
"""
