"""Array code of the methods that the papers compare with."""
