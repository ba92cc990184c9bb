"""Arrays in, numbers out: entropy, spatial order, outcomes and intervals."""
