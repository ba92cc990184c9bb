"""Readers of a user's files, which give plain arrays and labels and know nothing of the model.

`networks` is the way in for a coupling, and has the table of formats. `columns` reads the files that have a
line for each site, such as labels. The other modules serve those two.
"""
