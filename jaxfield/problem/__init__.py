"""A call's arguments, checked once into typed, frozen values."""
