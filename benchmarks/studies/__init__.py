"""The papers' studies, with their figures beside ours: `python -m benchmarks.studies [NAME...]`."""
