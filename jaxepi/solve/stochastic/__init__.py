"""Models in whole people: random variates, events and leaps."""
