"""The built-in schemes, by the names that users give as `scheme=`.

To add one, write its subclass of `Scheme` in a file of its own, list it here, and describe it in
docs/model.md. Every entry point, the command line and the convergence tests then find it.
"""

from jaxfield.schemes.base import Method
from jaxfield.schemes.cartesian import Cartesian
from jaxfield.schemes.cartesian_explicit import CartesianExplicit
from jaxfield.schemes.polar import Polar
from jaxfield.schemes.published import Published

METHODS: dict[str, Method] = {each.name: each for each in (Cartesian, CartesianExplicit, Polar, Published)}
DEFAULT_SCHEME = Cartesian.name
