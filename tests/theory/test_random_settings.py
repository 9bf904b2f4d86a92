"""The solver at one random setting of each kind, against simulation."""

from dataclasses import replace

import pytest
from random_settings import KINDS, judge, solve


@pytest.mark.parametrize("number", range(len(KINDS)), ids=[", ".join(kind) for kind in KINDS])
def test_a_random_setting_agrees_with_simulation(number):
    row = judge(number)
    assert row["verdict"] == "agrees", row
    assert row["tolerance"] < 0.2


@pytest.mark.parametrize("field", ["w", "v"])
def test_an_error_of_a_tenth_is_noticed(field):
    def off_by_a_tenth(*setting):
        solution = solve(*setting)
        return replace(solution, **{field: 1.1 * getattr(solution, field)})

    assert judge(KINDS.index(("both", "logit")), off_by_a_tenth)["verdict"] == "wrong"
