import numpy as np
import pytest

from bids_msseg.registration.transforms import foreground
from tests.lesions.boxes import distance_from


@pytest.mark.parametrize("power", [0.4, 0.6, 1, 1.7])
def test_air_is_no_part_of_the_head_at_any_contrast(power):
    head = distance_from([16, 16, 16], (32, 32, 32)) < 12
    random = np.random.default_rng(0)
    image = np.where(head, random.uniform(0.5, 1, head.shape), random.normal(0.05, 0.005, head.shape))
    assert (foreground(image**power) == head).mean() > 0.999
