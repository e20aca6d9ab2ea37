"""The distributions of the model's variables, and their transforms."""
