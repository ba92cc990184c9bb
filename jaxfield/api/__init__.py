"""The public entry points, one in each file."""
