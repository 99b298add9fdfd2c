"""How the priors of `auto` are chosen, on windows cut from training data alone."""
