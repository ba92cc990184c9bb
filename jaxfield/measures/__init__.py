"""What is computed from a member's state: measures, signals and outcomes, and the names of them all."""
