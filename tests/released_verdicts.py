"""Which assertions of the released notebooks need not hold today.

Every assertion is evaluated, and must hold unless it is listed here by its place: the number of
its code cell, and its own number in that cell, both from 0. A release's code never changes, so
neither do these places. Only a verdict on the numbers of `debias` may be listed. Those numbers can
be corrected after a release, and the tests' few replicates are too noisy for some verdicts.
"""

import ast

MAY_FAIL = {
    # The targets for coverage and false alarms, judged from three replicates.
    "d45c3ad-09_coverage": [(13, 0)],
    "d8e2eb3-09_coverage": [(17, 0)],
    "2e9dd97-09_coverage": [(18, 0)],
    "defe9f1-09_coverage": [(21, 0)],
    "dc06996-09_coverage": [(22, 0)],
    # The mean coverage, from three replicates too. The second place asks for no warning at all.
    "d8e2eb3-17_worked_study": [(14, 1), (14, 5)],
    "2e9dd97-17_worked_study": [(21, 1)],
    "defe9f1-17_worked_study": [(21, 1)],
    "dc06996-17_worked_study": [(21, 1)],
}


def excuse(cells, places):
    """Return the `cells`, with the assertions at these `places` cut to their conditions."""
    cells = list(cells)
    for number in {cell for cell, _ in places}:
        tree = ast.parse(cells[number])
        assertions = [node for node in ast.walk(tree) if isinstance(node, ast.Assert)]
        assertions.sort(key=lambda node: node.lineno)
        for assertion in (assertions[position] for cell, position in places if cell == number):
            assertion.test = ast.List([assertion.test], ast.Load())  # true, once it is evaluated
        cells[number] = ast.unparse(tree)
    return cells
