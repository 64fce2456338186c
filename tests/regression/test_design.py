import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given
from hypothesis import strategies as st

from warrantyglm.errors import ModelError
from warrantyglm.formula.design import Design

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "age": RNG.integers(0, 5, 60),
        "x": RNG.normal(size=60),
        "plant": pd.Series(RNG.choice(["A", "B", "C"], 60), dtype=object),
        "hot": RNG.random(60) < 0.5,
        "grade": pd.Categorical(RNG.choice(["low", "high"], 60), ["low", "high"]),
    }
)
FACTORS = [
    *("age", "x", "plant", "hot", "grade", "C(age)", "C(age, Sum)", "C(age, Poly)", "center(x)"),
    *("C(plant, Treatment('B'))", "C(plant, levels=['C', 'B', 'A'])", "np.log(age + 1)"),
    *("bs(x, df=4)", "cr(x, df=3)", "I(age > 2)", "standardize(center(x) ** 2)", "C(age / 2)"),
    "te(cr(x, df=3), cc(age, df=2))",
]
TERMS = st.lists(st.sampled_from(FACTORS), min_size=1, max_size=3, unique=True).map(":".join)


@given(st.lists(TERMS, min_size=1, max_size=4), st.sampled_from(["1", "0"]))
def test_columns_and_labels_are_patsys(terms, intercept):
    formula = " + ".join([intercept, *terms])
    theirs, ours = patsy.dmatrix(formula, FRAME), Design.learn(formula, FRAME)
    assert ours.names == theirs.design_info.column_names
    assert ours.terms == dict(theirs.design_info.term_name_slices)
    np.testing.assert_allclose(ours.matrix(), theirs, atol=1e-12)
    again = pickle.loads(pickle.dumps(ours))
    np.testing.assert_allclose(again.matrix(FRAME.iloc[7:11]), theirs[7:11], atol=1e-12)


def test_columns_may_share_a_name_with_a_function():
    frame = FRAME.rename(columns={"plant": "C", "x": "Q", "age": "log", "hot": "hot day"})
    design = Design.learn('C(C) + Q + log(log + 1) + Q("hot day")', frame)
    plain = Design.learn("C(plant) + x + log(age + 1) + hot", FRAME)
    np.testing.assert_array_equal(design.matrix(), plain.matrix())


def test_headings_and_cells_are_not_evaluated():
    frame = pd.DataFrame({"1/0": ["1/0", "exit()"]})
    assert Design.learn('Q("1/0")', frame).names[1].endswith("[T.exit()]")


@pytest.mark.parametrize("dtype", ["string", "string[pyarrow]", "category"])
def test_extension_dtypes(dtype):
    frame = FRAME.astype({"plant": dtype, "hot": "boolean", "age": "Int64"})
    formula = "plant + hot + age"
    expected = Design.learn(formula, FRAME).matrix()
    np.testing.assert_array_equal(Design.learn(formula, frame).matrix(), expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("C(plnt)", 'Did you mean "plant"'),
        ("logg(x)", 'Did you mean "log"'),
        ("x + (", "not a valid formula"),
        ("hot day", r'Q\("hot day"\)'),
        ("I(x - x.mean())", "center"),
        ("log(age)", "infinite.*age = 0"),
        ("gap", "missing on 1 of 60"),
        ("C(plant, Treatment('Z'))", "cannot be coded"),
        ("bs(x)", "cannot be worked out"),
        ("0", "no terms"),
    ],
)
def test_bad_formulas_are_explained(formula, message):
    frame = FRAME.assign(gap=FRAME["x"].where(FRAME.index > 0), **{"hot day": 1})
    with pytest.raises(ModelError, match=message):
        Design.learn(formula, frame).matrix()


def test_new_rows_outside_what_was_learnt_are_refused():
    with pytest.raises(ModelError, match="plant = 'Z'"):
        Design.learn("plant", FRAME).matrix(pd.DataFrame({"plant": ["A", "Z"]}))
    with pytest.raises(ModelError, match="outside its knots"):
        Design.learn("bs(x, df=4)", FRAME).matrix(pd.DataFrame({"x": [99.0]}))
