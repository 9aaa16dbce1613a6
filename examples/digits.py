"""Writes the mean image of each digit as a blend of a few real images.

Usage: python examples/digits.py [picture.png [number of digits to draw]]
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_digits

import jaxcara as jc

ATOMS = 8


@jax.jit
@jax.vmap
def blend(images, shares, key):
    """The default method's blend for one class, and the errors of 100 sampled blends."""
    mean = shares @ images

    def sampled_error(key):
        method = jc.methods.Sampling(shares, key)
        return jc.caratheodory(images, mean, max_atoms=ATOMS, method=method).value

    solution = jc.caratheodory(images, mean, max_atoms=ATOMS)
    return mean, solution, jax.vmap(sampled_error)(jax.random.split(key, 100))


def by_class(images, labels):
    """Stacks the classes. Repeating images evens out their sizes, and leaves each hull as it is."""
    sizes = np.bincount(labels)
    stack = [np.resize(images[labels == digit], (sizes.max(), 64)) for digit in range(10)]
    shares = (np.arange(sizes.max())[None] < sizes[:, None]) / sizes[:, None]
    return jnp.asarray(np.stack(stack)), jnp.asarray(shares)


def draw(path, images, means, solutions, digits):
    figure = Figure(figsize=(ATOMS + 2, 1.15 * digits), layout="constrained")
    for digit, row in enumerate(figure.subplots(digits, ATOMS + 2, squeeze=False)):
        atoms, weights = solutions.atoms[digit], solutions.weights[digit]
        panels = [("mean", means[digit], "Blues"), ("blend", solutions.point[digit], "Blues")]
        panels += [
            (f"{weights[i]:.2f}", images[digit, atoms[i]], "Greys") for i in np.argsort(-weights)
        ]
        for axes, (title, image, colours) in zip(row, panels, strict=True):
            axes.imshow(image.reshape(8, 8), cmap=colours, vmin=0, vmax=16)
            axes.set_title(title, fontsize=9, pad=2)
            axes.set_axis_off()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=70)


def main(path="out/digits.png", digits=10):
    images, shares = by_class(*load_digits(return_X_y=True))
    means, solutions, sampled = blend(images, shares, jax.random.split(jax.random.key(0), 10))
    solutions.check()
    print(f"Euclidean error of each mean image, from {ATOMS} real images")
    print("digit  jaxcara  sampling  ratio")
    for digit, (ours, theirs) in enumerate(zip(solutions.value, sampled.mean(axis=1), strict=True)):
        print(f"{digit:5}  {ours:7.2f}  {theirs:8.2f}  {ours / theirs:5.2f}")
    draw(Path(path), images, means, solutions, int(digits))
    print(f"The chosen images and their weights are in {path}")


if __name__ == "__main__":
    main(*sys.argv[1:])
