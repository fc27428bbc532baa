"""Made-up frames for the cameras of the profile `radio`."""

import numpy as np


def frame(number):
    return np.random.default_rng(number).integers(256, size=(224, 224, 3), dtype=np.uint8)
