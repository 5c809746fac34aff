"""A model as states and named flows: its arithmetic, its graph, and the field that follows."""
