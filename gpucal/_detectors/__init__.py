"""From hits to pairs, for each kind of detector."""
