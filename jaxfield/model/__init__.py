"""What is simulated: the pair at each site, the coupling and its delays, the field and the gates."""
