"""From a table's columns to the arrays of a fit: the design matrix and the outcome.

Start with ``prepare.py``, whose `Data` is what this folder hands on. The steps are:

1. `roles` sorts the columns into covariates and the outcome with its event, entry and so on.
2. `selection` chooses what to fit. It expands `counts`; reads the `outcomes`, `times`, `strata`
   and `clusters`; chooses the `columns` and the `rows`; and joins `spans` of follow-up.
3. `terms` codes the covariates as the columns of a matrix, with `formulas` if there is one.
   `formula_limits` refuses a formula that is too large, and `lost_squares` finds x:x in it.
4. `imputation` fills missing values by its `imputation_model`, and `collinearity` leaves out
   redundant terms.

`data_checks` and `independence` warn of likely mistakes, by the rules in `column_heuristics`, and
`outcome_leaks` of terms that were made from the time. `missing_times` finds rows that lack a time
because they are censored.
`new_rows` codes the rows of a prediction as the fitted ones were coded.
"""
