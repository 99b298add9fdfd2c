"""Learning priors from a collection, by the paper's hierarchical model."""
