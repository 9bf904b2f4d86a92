"""A table that cannot fit in memory is refused before its matrix is made."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import covpen_utils as cp
from covpen_utils.extensions.applied.design import prepare
from covpen_utils.runtime import memory

pytestmark = pytest.mark.filterwarnings("ignore::covpen_utils.CovpenWarning")


def fit(model, n, p, *, factor, share_of_events=1):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"ward": np.arange(n) % p} if factor else rng.normal(size=(n, p)))
    time = rng.exponential(size=n)
    outcome = {"y": time, "event": rng.random(n) < share_of_events}
    if model == "logit":
        outcome = {"y": time > 1}
    tracemalloc.start()
    try:
        cp.debias(model, X, categorical=["ward"] * factor, **outcome)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("model", ["logit", "cox"])
def test_a_huge_factor_is_refused_with_the_need_and_the_limit(model, monkeypatch):
    monkeypatch.setattr(memory, "free_for_one_process", lambda: 3e9)
    monkeypatch.setattr(prepare.Terms, "basis", lambda *_: pytest.fail("The matrix was made."))
    with pytest.raises(cp.InputError, match=r"needs about \d.* has 3.0 GB.*'ward' alone has 2,999"):
        fit(model, 30_000, 3000, factor=True)


@pytest.mark.parametrize("factor", [False, True])
@pytest.mark.parametrize(("model", "share"), [("logit", 1), ("cox", 1), ("weibull", 0.1)])
def test_the_stated_need_is_most_of_the_real_one(model, share, factor, monkeypatch):
    """It must not be more, or a table that fits would be refused."""
    stated = []
    monkeypatch.setattr(prepare, "require_memory", lambda need, advice: stated.append(need))
    peak = fit(model, 6000, 150, factor=factor, share_of_events=share)
    assert 0.5 * peak < stated[0] < 1.02 * peak
