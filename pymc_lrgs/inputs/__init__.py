"""The dataset of one regression, and the reading of the tables that users pass."""
