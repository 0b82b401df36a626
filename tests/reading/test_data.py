"""Data as people hold it."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcon as jc
from tests.support import close, converged

VALUES = [1.0, 2.0, 6.0]
FORMS = {
    "list": (VALUES, lambda data: data),
    "array": (np.array(VALUES), lambda data: data),
    "series": (pd.Series(VALUES, index=[7, 8, 9]), lambda data: data),
    "series by its own methods": (pd.Series(VALUES), lambda data: data.to_numpy()),
    "frame": (pd.DataFrame({"y": VALUES}), lambda data: data["y"]),
}


@pytest.mark.parametrize("title", FORMS)
def test_args_in_any_form_and_an_objective_of_shape_one(title):
    data, column = FORMS[title]
    solution = jc.minimize(
        lambda x, data: jnp.sum((x - column(data)) ** 2, keepdims=True), 0.0, (data,)
    )
    close(converged(solution).x, 3)


@pytest.mark.parametrize(
    ("message", "data"), [("pandas", pd.Series(VALUES)), ("Python list", VALUES)]
)
def test_captured_data_that_jax_cannot_take_is_named(message, data):
    with pytest.raises(TypeError, match=message):
        jc.minimize(lambda x: jnp.sum((x - data) ** 2), 0.0)


def test_a_constraint_that_cannot_take_args_is_named():
    rows = [jc.Equality(lambda x, a: x - a), jc.Inequality(lambda x: x)]
    with pytest.raises(TypeError, match=r"constraints\[1\] cannot be called.*every constraint"):
        jc.minimize(lambda x, a: x**2, 0.0, (1.0,), constraints=rows)
