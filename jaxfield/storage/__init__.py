"""Results on disk: a netCDF file, a CSV table, and the folder in which a sweep saves as it goes.

A folder's *index*, sweep.json, holds its *description*: the latest *request* (request.py), and a record of
each of the user's functions (identity.py). Finished members are in *pieces*. folder.py reads these files,
matching.py decides whether a call may add to them, and store.py writes them. docs/formats.md has the layout.
"""
