"""`forget`: removes what a person names, after showing exactly what would go."""
