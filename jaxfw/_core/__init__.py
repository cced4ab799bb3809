"""What a step carries, and the operations that methods are made of."""
