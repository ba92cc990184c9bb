"""What is simulated: the EI pair, the coupling, the field and the gates."""
