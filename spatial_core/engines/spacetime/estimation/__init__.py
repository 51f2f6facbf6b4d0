"""The first stage: the posterior mode of the parameters, from samples of the model."""
