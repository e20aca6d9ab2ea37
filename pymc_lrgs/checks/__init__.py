"""What a referee would ask of a fit."""
