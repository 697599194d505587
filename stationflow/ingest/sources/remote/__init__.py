"""Sources: fetches files from other machines into the spool, which is watched like any folder."""
