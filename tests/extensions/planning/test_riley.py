"""The criteria of Riley et al. (2019), against their example and their program, pmsampsize."""

import pytest

import covpen_utils as cp


def plan(model, covariates, events, c_statistic, **settings):
    settings.update(covariates=covariates, events=events, c_statistic=c_statistic)
    return cp.plan_study(model, goal="prediction", **settings)


def test_their_published_example():
    study = plan("logit", 24, 0.174, 0.89).study
    criteria = study.riley_criteria(cox_snell=0.288)
    assert criteria == {"shrinkage": 623, "optimism": 662, "overall risk": 221}


def test_their_example_follows_from_its_c_statistic():
    found = plan("logit", 24, 0.174, 0.89)
    assert found.study.cox_snell == pytest.approx(0.288, abs=0.003)
    assert found.sizes["Riley's formula"] == pytest.approx(662, abs=2)
    assert found.study.expected(623, "Riley's formula")["slope"] == pytest.approx(0.9, abs=0.001)


@pytest.mark.parametrize(
    ("covariates", "events", "cox_snell", "shrinkage", "optimism"),
    [(25, 0.065 * 2.07, 0.051, 4286, 875), (80, 0.03 * 5, 0.3, 1974, 2279)],
)
def test_the_survival_examples_of_pmsampsize(covariates, events, cox_snell, shrinkage, optimism):
    """From its tests. That version rounds on the way to the second criterion, by up to 1.2%."""
    criteria = plan("cox", covariates, events, 0.7).study.riley_criteria(cox_snell=cox_snell)
    assert criteria == {"shrinkage": shrinkage, "optimism": pytest.approx(optimism, rel=0.012)}


def test_the_route_through_roystons_d():
    study = plan("cox", 20, 0.1, 0.85).study
    assert study.riley_criteria()["shrinkage"] == 931
    assert study.riley_criteria(cox_snell=study.cox_snell_by_royston)["shrinkage"] == 1539
    assert plan("logit", 20, 0.1, 0.85).study.cox_snell_by_royston is None


def test_their_size_is_the_largest_of_the_three():
    found = plan("logit", 12, 0.5, 0.9)
    assert found.study.riley_criteria() == {"shrinkage": 176, "optimism": 235, "overall risk": 385}
    assert found.sizes["Riley's formula"] == 385
    assert found.cautions == ()


def test_a_plan_below_theirs_advises_the_larger_size():
    found = plan("logit", 5, 0.5, 0.8)
    assert found.patients == pytest.approx(237, abs=1)
    assert found.sizes["Riley's formula"] == 385
    assert any("385" in caution for caution in found.cautions)
