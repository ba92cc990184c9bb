"""What is computed on the host from many members: intervals, stopping rules and bisection."""
