"""What is done with a model: responses, reduction, steering, regulators and filters."""
