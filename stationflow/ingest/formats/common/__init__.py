"""The format interface, and the parts that several formats share."""
