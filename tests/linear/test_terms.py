"""Products are batched or taken in turn, by the size of their values, with the same results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from implicit_jax._linear.algebra import image_and_terms, images_of, terms, vectors

RANDOM = np.random.default_rng(0)


def through_all_pairs(matrix):
    """The product with `matrix`, by way of a value as large as the matrix."""
    return lambda x: (matrix * x).sum(1)


@pytest.mark.parametrize("and_itself", [False, True])
@pytest.mark.parametrize("shape", [(7, 9), (7, terms.MAX_BATCHED + 1), (150, 100)])
def test_terms_are_the_magnitudes_of_the_images_of_signed_copies(shape, and_itself):
    matrix, x = RANDOM.normal(size=shape), RANDOM.normal(size=shape[1])
    product = through_all_pairs(matrix)
    images = vectors.signed_copies([x], 2, and_itself=and_itself)[0] @ matrix.T
    image, sizes = image_and_terms(lambda v: [product(*v)], [x], and_itself=and_itself)
    np.testing.assert_allclose(image[0], matrix @ x if and_itself else images[0], rtol=1e-10)
    np.testing.assert_allclose(sizes[0], np.abs(images).sum(0), rtol=1e-10)


@pytest.mark.parametrize(("size", "batched"), [(20, True), (101, False)])
def test_a_large_intermediate_value_is_not_repeated_for_each_product(size, batched):
    matrix, rows = RANDOM.normal(size=(size, size)), jnp.array(RANDOM.normal(size=(3, size)))
    product = through_all_pairs(matrix)
    for fn in (
        lambda: images_of(product, rows),
        lambda: image_and_terms(lambda v: [product(*v)], [rows[0]]),
    ):
        assert (f"[3,{size},{size}]" in str(jax.make_jaxpr(fn)())) == batched
    np.testing.assert_allclose(images_of(product, rows), rows @ matrix.T, rtol=1e-10)
