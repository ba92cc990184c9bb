"""Benchmarks, the paper and further studies, on the public interface alone."""
