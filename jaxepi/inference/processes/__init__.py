"""What a model does from one time to the next, given its parameters and its innovations."""
