"""The live pipeline: sources, one timeline, ring buffers, the estimator thread, health."""
