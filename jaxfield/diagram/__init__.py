"""Phase diagrams: a smooth map of probabilities over two parameters, from few simulated points.

Nothing here simulates. The method is given a function that does, and works on a grid of 129 × 129
*nodes*, whatever the two parameters are. A *point* is a node that is simulated. The *scouts* are the first
32 members, which every point gets. In the order of their use:

- `axes` finds the parameters' ranges, and maps the grid onto them.
- `refinement` chooses the nodes to simulate, and how many members each gets.
- `interpolation` carries the members from those nodes to all the others.
- `accuracy` measures the error of doing so, and makes the intervals.
- `lines` traces a contour and its band, and `trust` sees how far other settings change the answer.
- `result` labels it all as a Dataset, and `parts` reads such a Dataset back.
"""
