"""A scheme's law on the line, by its transfer operator, on nodes that follow the law."""
