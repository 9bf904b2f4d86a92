"""From the prepared `Data` to unbiased coefficients, with their errors, tests and predictions.

Start with ``estimation.py``. It fits the model (`penalised_fit`), leaves each row out
(`leave_one_out`), estimates the inflation K (`calibration`), finds the errors (`uncertainty`), and
says where the method is strained (`diagnostics`). Notebook 18 derives these steps.
"""
