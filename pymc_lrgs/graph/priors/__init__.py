"""The priors of a relation, as the user states them and as a result keeps them."""
