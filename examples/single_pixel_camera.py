"""An image from random measurements, each a sum of all its pixels with random signs."""

import numpy as np

import bigrank
from bigrank.operators import Bernoulli

MEASUREMENTS = 600


def main() -> tuple[np.ndarray, np.ndarray]:
    # A tartan of 2,400 pixels: stripes across, stripes down and a check, so its rank is 3.
    rows, cols = np.ogrid[:40, :60]
    image = 60.0 * (rows // 4 % 3) + 40 * (cols // 5 % 2) + 50 * (rows % 10 < 3) * (cols % 12 < 4)

    camera = Bernoulli(image.shape, MEASUREMENTS, seed=0)
    readings = camera(image)
    found = bigrank.recover(camera, readings, rank=3).to_dense()

    print(f"{image.size:,} pixels from {MEASUREMENTS} readings", end="; ")
    print(f"largest error in a pixel: {abs(found - image).max():.1e}")
    return image, found


if __name__ == "__main__":
    main()
