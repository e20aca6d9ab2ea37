"""What a user does with a result."""
