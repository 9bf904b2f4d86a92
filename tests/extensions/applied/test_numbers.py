import numpy as np
import pytest

from covpen_utils.extensions.applied import numbers


@pytest.mark.parametrize(
    ("function", "arguments", "text"),
    [
        (numbers.number, [172_431.0], "172,000"),
        (numbers.number, [-0.000026749], "-0.0000267"),
        (numbers.number, [0.9996], "1.00"),
        (numbers.number, [3.21e-12], "3.21e-12"),
        (numbers.number, [0.0], "0"),
        (numbers.short, [500.0], "500"),
        (numbers.short, [0.1 + 0.2], "0.3"),
        (numbers.short, [2e10], "2e10"),
        (numbers.ratio, [np.log(172_431)], "172,000"),
        (numbers.ratio, [-968.0], "<0.0001"),
        (numbers.ratio, [968.0], ">1,000,000"),
        (numbers.ratio, [np.log(1.0032)], "1.003"),
        (numbers.ratio, [np.log(0.99991)], "0.9999"),
        (numbers.ratio, [0.0], "1.00"),
        (numbers.p_value, [0.0], "<0.0001"),
        (numbers.p_value, [0.01234], "0.012"),
    ],
)
def test_spelling(function, arguments, text):
    assert function(*arguments) == text


def test_any_number_reads_back_to_three_digits_in_twelve_letters():
    rng = np.random.default_rng(0)
    for value in rng.normal(size=2000) * 10 ** rng.uniform(-30, 30, 2000):
        text = numbers.number(value)
        assert float(text.replace(",", "")) == pytest.approx(value, rel=5e-3, abs=0)
        assert len(text) <= 12


def test_a_change_is_round_and_one_that_the_column_can_make():
    rng = np.random.default_rng(0)
    z = rng.normal(size=5000)
    columns = [11 * z, 0.00045 * z, (180 * z).round(), (0.4 * z).round(), 2.5 * (z > 2)]
    X = np.transpose(columns) - 0.123
    assert numbers.round_changes(X, X.std(axis=0)) == pytest.approx([10, 0.0005, 200, 1, 2.5])
    X = z[:50, None] * 10 ** rng.uniform(-9, 9, 300)
    factor = numbers.round_changes(X, X.std(axis=0)) / X.std(axis=0)
    assert np.abs(np.log(factor)).max() < np.log(1.6)
