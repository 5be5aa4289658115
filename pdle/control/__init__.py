"""What the Gramians are for: model reduction and steering."""
