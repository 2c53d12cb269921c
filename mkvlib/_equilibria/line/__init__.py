"""The invariant law on the line, by Picard iteration. `solver` has the outline."""
