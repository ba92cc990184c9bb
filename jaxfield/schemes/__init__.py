"""The schemes, each of which takes one member of a field through one step, and the parts that they share.

Each scheme has a file of its own, named as users name it, and `registry` lists them. Everything here works
on JAX arrays alone, and knows nothing of batches, results or files.
"""
