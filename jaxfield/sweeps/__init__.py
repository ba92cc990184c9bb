"""Sweeps: planning the work, storing progress and handing blocks to a cluster."""
