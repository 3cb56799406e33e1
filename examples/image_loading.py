"""Load an image as the amplitudes of a state, and show it beside the states that circuits prepare.

Usage: python examples/image_loading.py [FIGURE [IMAGE]]
"""

import sys

import matplotlib.cbook
import numpy as np
from matplotlib.figure import Figure
from PIL import Image, ImageOps

import khk_compile as khk

SIDE = 64
FIDELITIES = (0.9, 0.95, 0.98)


def load_image(path):
    """Return the image at `path` in grayscale, cropped and scaled to SIDE × SIDE, with norm 1."""
    with Image.open(path) as image:
        pixels = np.asarray(ImageOps.fit(image.convert("L"), (SIDE, SIDE)), dtype=float)
    return pixels / np.linalg.norm(pixels)


def main(figure_path="image_loading.png", image_path=None):
    image = load_image(image_path or matplotlib.cbook.get_sample_data("grace_hopper.jpg", False))
    panels = {f"{SIDE}×{SIDE} input": image}
    for min_fidelity in FIDELITIES:
        circuit = khk.prepare(image.ravel(), min_fidelity=min_fidelity)
        state = circuit.apply(np.eye(1, image.size)[0])
        fidelity = abs(np.vdot(state, image)) ** 2
        title = f"{circuit.two_qubit_count} CNOTs, fidelity {fidelity:.4f}"
        panels[title] = np.abs(state).reshape(image.shape)
        print(title)
    figure = Figure(figsize=(3 * len(panels), 3.3), layout="constrained")
    for axes, (title, pixels) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(pixels, cmap="gray", vmin=0, vmax=image.max())
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(figure_path)


if __name__ == "__main__":
    main(*sys.argv[1:])
