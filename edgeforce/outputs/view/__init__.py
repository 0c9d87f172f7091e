"""The live view. Its server is a process of its own, so that no viewer can take time from the estimator."""
