"""A user's file in, plain arrays and labels out."""
