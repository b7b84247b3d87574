"""Many pairs at once: shared summaries, checks, and batches for the compiled kernel."""
