"""Fits a model to data. Both `tune` and `calibrate` use it.

- The model: `response` gives its frequency response, and `parameters` the corrections that may be made to it.
  `changes` and `changed_structure` give the physical ones.
- The data terms: `parity` compares the sensors, `output_only` adds the smoothness of the load's spectrum, and
  `input_output` compares with a measured response.
- The fit: `solve` finds the posterior, `validation` judges it, and `uncertainty` turns it into error bands.
- Sensor faults: `sensor_faults` proposes them, and `hypotheses` decides.
"""
