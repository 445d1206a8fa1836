import pytest

from gcvax.numerics.spelling import with_error


@pytest.mark.parametrize(
    ("value", "error", "spelt"),
    [
        (19.97123, 0.0691, "19.971 ± 0.069"),
        (3290.4, 104.2, "3290 ± 104"),
        (-7.6571356e-07, 3.71e-08, "-7.66e-07 ± 3.7e-08"),
        (1.23456789e-30, 2.5e-33, "1.2346e-30 ± 2.5e-33"),
    ],
)
def test_a_value_has_the_digits_that_its_error_warrants(value, error, spelt):
    assert with_error(value, error) == spelt
