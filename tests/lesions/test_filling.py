import numpy as np
import pytest

from bids_msseg.lesions.filling import fill_lesions, white_matter_gaussian


def test_the_largest_white_gaussian_of_the_contrast_is_taken():
    fit = {
        "contrasts": np.array(["T1w", "FLAIR"]),
        "class_names": np.array(["gray", "white"]),
        "gaussian_class": np.array([0, 1, 1]),
        "gaussian_mm3": np.array([9.0, 1.0, 5.0]),
        "means": np.arange(6.0).reshape(3, 2),
        "covariances": np.arange(12.0).reshape(3, 2, 2),
    }
    assert white_matter_gaussian(fit, "FLAIR") == (5, 11)


def test_lesions_get_the_mean_the_noise_and_the_bias():
    image, lesions = np.ones((30, 30, 30), np.float32, order="F"), np.zeros((30, 30, 30), bool)
    lesions[5:25] = True
    bias = 0.02 * np.argwhere(lesions)[:, 0]
    filled = fill_lesions(image, lesions, bias, (4.0, 0.01), seed=0)
    residual = np.log(filled[lesions]) - bias
    assert (residual.mean(), residual.std()) == pytest.approx((4.0, 0.1), abs=0.003)
    assert (filled[~lesions] == 1).all()
    assert (image == 1).all()
