"""Writing a result in the format that its name asks for."""
