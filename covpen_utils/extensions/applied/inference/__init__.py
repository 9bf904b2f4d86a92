"""From the prepared `Data` to unbiased coefficients, with their errors, tests and predictions.

Start with ``estimation.py``. It runs these steps, which need no table. docs/method.md describes
them, and notebook 18 derives them.

1. `penalised_fit` fits the model, with an `intercept` if the model lacks one.
2. `leave_one_out` predicts each row from the others, with the help of its `leverage`.
3. `calibration` estimates the inflation K, from the `posterior` of each row's true predictor.
4. `uncertainty` finds the errors, intervals and p-values. The `sandwich` widens them, by the
   `influence` of each row or cluster.

`joint` tests several coefficients at once. The other files also read `Data`:

- `diagnostics` and `drift` say where the method is strained.
- `predictions` forecasts for new rows, and compares left-out forecasts with the outcomes.
- `bands` gives intervals for probabilities, curves and medians, with the ends from `band_errors`.
- `proportional_hazards` tests whether an effect changes with time.
"""
