"""A quadratic form z @ Q @ z as the sum of the squares of L.T @ z, where Q = L @ L.T."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import chains
from .graph import Node, Value

# The matrices of a node are factored at every evaluation. Beyond the work for one of this size,
# that would cost more than the rest of a step, and the root is left as it is.
_LARGEST = 640
# Rounding can make a singular matrix indefinite. Its diagonal is then raised by eps times the
# powers of this factor, up to this many times the size of the matrix.
_RAISE, _ROUNDED = 4, 4


class QuadraticForm(NamedTuple):
    """The node contracts two linear functions of one value."""

    left: chains.Chain
    right: chains.Chain
    contract: Callable[[Array, Array], Array]
    shape: tuple[int, ...]  # of the result

    @property
    def operands(self) -> list[Value]:
        return [self.left.source, *self.left.constants, *self.right.constants]

    @property
    def axis(self) -> int | None:
        """The axis of the source's vectors, if each entry of the result seems to have its own."""
        shape = self.left.source.shape
        fits = (k for k in range(len(shape)) if (*shape[:k], *shape[k + 1 :]) == self.shape)
        return max(fits, default=None)

    @property
    def size(self) -> int:
        source = self.left.source
        return source.aval.size if self.axis is None else source.shape[self.axis]

    def is_semidefinite(self, z: Array, *constants: Any) -> Array:
        return ~jnp.isnan(self.stack(z, *constants)).any()

    def stack(self, z: Array, *constants: Any) -> Array:
        """L.T @ z along the first axis; NaN where there is no such factor."""
        count, axis, size = len(self.left.constants), self.axis, self.size

        def bilinear(u: Array, v: Array) -> Array:
            return self.contract(
                self.left(u, *constants[:count]), self.right(v, *constants[count:])
            )

        def vectors(z: Array) -> Array:
            rows = z.ravel() if axis is None else jnp.moveaxis(z, axis, -1)
            return jnp.broadcast_to(rows, (*self.shape, size))

        def everywhere(vector: Array) -> Array:
            if axis is None:
                return vector.reshape(z.shape)
            return lax.broadcast_in_dim(vector, z.shape, (axis,))

        basis = jax.vmap(everywhere)(jnp.eye(size, dtype=z.dtype))
        matrix = jax.vmap(jax.vmap(bilinear, (None, 0), -1), (0, None), -1)(basis, basis)
        # One at a time: XLA can hang when two batched factorizations wait for the same threads.
        factor, found = lax.map(_factor, ((matrix + matrix.mT) / 2).reshape(-1, size, size))
        factor, found = factor.reshape(matrix.shape), found.reshape(self.shape)

        def components(z: Array) -> Array:
            return jnp.einsum("...i,...ij->j...", vectors(z).astype(factor.dtype), factor)

        if axis is not None and self.shape:  # an irregular point shows if the vectors are mixed
            point = jnp.cos(lax.iota(z.dtype, z.size) ** 2).reshape(z.shape)
            missed = jnp.abs(bilinear(point, point) - (components(point) ** 2).sum(0))
            found &= missed <= jnp.finfo(z.dtype).eps ** 0.5 * (factor**2).sum((-2, -1))
        return components(z) + jnp.where(found, 0, jnp.nan)[None].astype(factor.dtype)


def _factor(matrix: Array) -> tuple[Array, Array]:
    """The Cholesky factor, and whether the matrix is semidefinite up to rounding."""
    size, eps = len(matrix), jnp.finfo(matrix.dtype).eps
    # A variable that the form leaves out has a row of zeros, which no share of it would raise.
    eye, empty = jnp.eye(size, dtype=bool), (matrix == 0).all(1, keepdims=True)

    def raised(share: Array) -> Array:
        return jnp.where(eye, jnp.where(empty, 1, (1 + share) * matrix), matrix)

    def fails(share: Array) -> Array:
        factor = jnp.linalg.cholesky(lax.stop_gradient(raised(share)))
        return ~jnp.isfinite(factor).all() & (share <= _ROUNDED * size * eps)

    zero = lax.stop_gradient(jnp.zeros_like(matrix[0, 0]))
    share = lax.while_loop(fails, lambda share: _RAISE * jnp.maximum(share, eps), zero)
    found = share <= _ROUNDED * size * eps
    usable = jnp.where(found, raised(share), eye.astype(matrix.dtype))
    return jnp.where(empty, 0, jnp.linalg.cholesky(usable)), found


def form(node: Node) -> QuadraticForm | None:
    """What the node computes, if it is `z @ Q @ z`, `(z * (Q @ z)).sum()` or the like."""
    product = node.inputs[0].made_by("mul") if node.name == "reduce_sum" else node
    if product is None or node.name not in ("reduce_sum", "dot_general"):
        return None
    rights = {chain.source: chain for chain in chains.ending_in(product.inputs[1])}
    left = next((c for c in chains.ending_in(product.inputs[0]) if c.source in rights), None)
    if left is None:
        return None

    def contract(a: Array, b: Array) -> Array:
        if node is product:
            return node(a, b)[0]
        a, b = jnp.broadcast_arrays(a, b)
        axes = tuple(node.params["axes"])
        kept = tuple(axis for axis in range(a.ndim) if axis not in axes)
        return lax.dot_general(a, b, ((axes, axes), (kept, kept)))

    found = QuadraticForm(left, rights[left.source], contract, node.outputs[0].shape)
    return found if 0 < math.prod(found.shape) * found.size**3 <= _LARGEST**3 else None
