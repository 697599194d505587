"""Maps of the network and of a flight, which need no tile server."""
