"""From files, cubes and catalogues to a lazy stack."""
