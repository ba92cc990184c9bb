"""The other systems that the paper speaks of, and a learned gate."""
