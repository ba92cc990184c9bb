"""Pure steps for one member: the noise, the schemes and the rollout."""
