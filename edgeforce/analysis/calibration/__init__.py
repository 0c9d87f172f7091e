"""Fits a rig to records in which the forces were measured. Start reading at `procedure`.

1. `records` or `frf_files` reads the test, `spectra` transforms it, and `quality` checks it.
2. `response_fit` identifies the frequency response, with `order` and `vector_fitting`.
3. `candidates` makes a model of it: a measured one by `realisation`, or a physical one by `updating` and `correcting`.
4. `settings` chooses the estimator's settings, by `scoring` them on the records that `holdout` kept back.
5. `error_bands` measures the error bands, and `rig_file` writes the result.
"""
