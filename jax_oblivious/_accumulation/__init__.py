"""`accumulate`: a guard for gradient accumulation, which never holds a stack of gradients."""
