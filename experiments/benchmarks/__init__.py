"""The speed and accuracy of jaxfield, beside its peers in the same run."""
