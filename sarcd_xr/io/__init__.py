"""Reading products, normalising them, and storing stacks and results."""
