"""Layer4Transformer as a citizen of scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from sklearn.datasets import load_digits
from sklearn.utils import estimator_checks

from cortorch import InputError
from cortorch.features import Layer4Transformer

PIXELS = (15 * load_digits().data[:80]).astype(np.uint8)
SMALL = {"channels": (4,), "grid": 1, "updates": 2, "random_state": 0}


class OnAnyTable(Layer4Transformer):
    """Scikit-learn's checks use tables of 1 to 10 columns, which are no images. So each row is repeated to fill one."""

    def _images_in(self, rows):
        return rows[:, np.arange(36) % rows.shape[1]].reshape(-1, 6, 6)


ANY_TABLE = OnAnyTable(image_shape=(6, 6), **SMALL)


@estimator_checks.parametrize_with_checks([ANY_TABLE])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize(
    "name",
    [
        "dataframe_column_names_consistency",
        "transformer_get_feature_names_out",
        "transformer_get_feature_names_out_pandas",
        "set_output_transform_pandas",
    ],
)
def test_scikit_learns_checks_of_names(name):
    getattr(estimator_checks, f"check_{name}")("Layer4Transformer", ANY_TABLE)


def features(images, **settings):
    return Layer4Transformer(image_shape=(8, 8), **SMALL | settings).fit_transform(images)


@pytest.mark.parametrize(
    "held",
    [
        pd.DataFrame(PIXELS / 255).astype("Float64"),
        pd.DataFrame(PIXELS).astype("Int64"),
        pd.DataFrame(257 * PIXELS.astype(np.uint16)).astype("UInt16"),
        PIXELS.astype(object),
        PIXELS.tolist(),
        pd.Series(list(PIXELS)),
        pd.Series(list(PIXELS.reshape(-1, 8, 8))),
        pd.Series([Image.fromarray(image) for image in PIXELS.reshape(-1, 8, 8)], index=range(80, 0, -1)),
    ],
    ids=lambda held: type(held).__name__,
)
def test_images_give_the_same_features_however_they_are_held(held):
    np.testing.assert_allclose(features(held), features(PIXELS), atol=1e-3)


def test_numpys_integers_are_settings_too():
    settings = {"channels": np.array([4]), "grid": np.int64(1), "updates": np.int32(2)}
    np.testing.assert_array_equal(features(PIXELS, **settings), features(PIXELS))


def test_arrays_of_several_sizes_are_adapted_and_a_missing_pixel_is_named():
    assert features([*PIXELS.reshape(-1, 8, 8), np.zeros((12, 9), np.uint8)]).shape == (81, 4)
    with pytest.raises(InputError, match="NaN"):
        features(pd.DataFrame(PIXELS).astype("Int64").mask(PIXELS == 15))


def test_another_order_of_numbered_columns_is_refused_and_another_scale_is_warned_of():
    frame = pd.DataFrame(PIXELS)
    fitted = Layer4Transformer(image_shape=(8, 8), **SMALL).fit(frame)
    with pytest.raises(InputError, match="order"):
        fitted.transform(frame[frame.columns[::-1]])
    for dtype in ("UInt16", float):
        with pytest.warns(RuntimeWarning, match="those of fit reached 0.941"):
            fitted.transform(frame.astype(dtype))
