"""Morrison, Greenwood and Ward (arXiv:2011.10854), reproduced with ensembles."""
