"""Tables of which only some cells are stored."""
