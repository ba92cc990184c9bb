"""Checks the arguments, batches members onto devices and labels the result."""
