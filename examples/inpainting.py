"""An image from half its pixels.

python examples/inpainting.py [IMAGE OUTPUT]    Files need the `image` extra.
"""

import sys

import numpy as np

import bigrank


def main(image: np.ndarray) -> np.ndarray:
    lost = np.random.default_rng(0).random(image.shape) < 0.5
    damaged = np.where(lost, np.nan, image)

    # A picture is only close to low rank, so the fit is not exact: it chooses a penalty.
    model = bigrank.fit(damaged, rank=min(40, *image.shape), method="als")
    restored = np.where(lost, model.to_dense(), damaged)

    error = np.linalg.norm(restored - image) / np.linalg.norm(image)
    print(f"{lost.sum():,} of {image.size:,} pixels filled in; relative error {error:.3f}")
    return restored


def sunset() -> np.ndarray:
    y, x = np.ogrid[:1:120j, :1.5:180j]
    sky = 90 + 80 * y + 70 * (np.hypot(x - 0.5, y - 0.35) < 0.15)
    return np.where(y < 0.7 + 0.05 * np.sin(9 * x), sky, 50 + 15 * np.sin(60 * y))


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main(sunset())
    elif len(sys.argv) == 3:
        from PIL import Image

        grey = np.asarray(Image.open(sys.argv[1]).convert("L"), float)
        Image.fromarray(main(grey).round().astype(np.uint8)).save(sys.argv[2])
    else:
        sys.exit(__doc__)
