"""What evaluating a model shows of its structure: totals, counters, strains and forcing."""
