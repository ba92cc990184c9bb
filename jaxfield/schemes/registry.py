"""The built-in schemes."""

from jaxfield.schemes.cartesian import CARTESIAN
from jaxfield.schemes.cartesian_explicit import EXPLICIT
from jaxfield.schemes.polar import POLAR, PUBLISHED

METHODS = {method.name: method for method in (CARTESIAN, EXPLICIT, POLAR, PUBLISHED)}
DEFAULT_SCHEME = CARTESIAN.name
