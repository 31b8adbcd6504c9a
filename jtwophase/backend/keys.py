"""Random keys whose bits are stratified over a unit's draws.

A key holds a draw's number and a stream. Given the number, the bits of different streams are
independent and uniform, so every sampler of `jax.random` keeps its exact distribution. Within a
stream, draws 0 to 2^m - 1 fall one in each of 2^m equal intervals, in an order shuffled for that
stream: a Latin hypercube that can be extended. The permutations are nested scrambles (Owen)
made from multiplications, which only carry upward (Laine and Karras; Burley).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import define_prng_impl
from jaxtyping import Integer, Key, UInt32

_Word = np.uint32
_SPLIT, _FOLD, _BITS = 1, 2, 3


def _mix(x: Array) -> Array:
    """A one-to-one hash of a 32-bit word (the last step of MurmurHash3)."""
    x = (x ^ (x >> 16)) * _Word(0x85EBCA6B)
    x = (x ^ (x >> 13)) * _Word(0xC2B2AE35)
    return x ^ (x >> 16)


def _branch(left: Array, right: Array, purpose: int, label: Array) -> tuple[Array, Array]:
    """The stream that follows from another for one purpose and label."""
    left = left ^ _mix(right + _Word(purpose * 0x9E3779B9 % 2**32))
    right = right ^ _mix(left + label)
    return left ^ _mix(right), right


def _reverse(x: Array) -> Array:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & _Word(mask)) | ((x & _Word(mask)) << shift)
    return (x >> 16) | (x << 16)


def _scramble(x: Array, shift: Array, factor: Array) -> Array:
    """Flip each bit by a random function of the bits below it. Uniform if `shift` is."""
    x = x ^ (x * _Word(0x3D20ADEA))
    x = (x + shift) * (factor | _Word(1))
    x = x ^ (x * _Word(0x05526C56))
    return x ^ (x * _Word(0x53A22864))


def _labels(shape: tuple[int, ...]) -> Array:
    return jnp.arange(math.prod(shape), dtype=_Word).reshape(shape)


def _child(key: Array, purpose: int, label: Array) -> Array:
    left, right = _branch(key[1], key[2], purpose, label)
    return jnp.stack(jnp.broadcast_arrays(key[0], left, right), axis=-1)


def _bits(key: Array, width: int, shape: tuple[int, ...]) -> Array:
    """Random bits for the draw's number: its van der Corput point, shuffled and Owen-scrambled."""
    left, right = _branch(key[1], key[2], _BITS, _labels(shape))
    place = _reverse(_scramble(_reverse(key[0]), left, left >> 16))
    high = _reverse(_scramble(place, right, _mix(left + right)))
    if width <= 32:
        return (high >> (32 - width)).astype(f"uint{width}")
    return (high.astype(np.uint64) << 32) | _mix(left + _mix(high)).astype(np.uint64)


_STRATIFIED = define_prng_impl(
    key_shape=(3,),
    seed=lambda seed: _child(jnp.zeros(3, _Word), _FOLD, seed.astype(_Word)),
    split=lambda key, shape: _child(key, _SPLIT, _labels(shape)),
    random_bits=_bits,
    fold_in=lambda key, data: _child(key, _FOLD, jnp.asarray(data, _Word)),
    name="stratified",
    tag="strat",
)


def seed_words(seed: int) -> UInt32[np.ndarray, "2"]:
    """The two words from which all streams of a seed follow."""
    return np.random.SeedSequence(seed).generate_state(2)


def draw_key(
    seed: UInt32[Array, "2"],
    position: Integer[Array, ""],
    number: Integer[Array, ""],
    *,
    stratified: bool,
) -> Key[Array, ""]:
    """The key for one draw of the unit at `position` in the whole cohort.

    Even and odd draws are independent halves, each stratified by itself. A key that is not
    `stratified` is JAX's usual one, for the few samplers that accept no other.
    """
    number = number.astype(_Word)
    left, right = _branch(seed[0], seed[1], _FOLD, position.astype(_Word))
    if not stratified:
        return jax.random.wrap_key_data(jnp.stack([left, right + number]), impl="threefry2x32")
    words = jnp.stack([number >> 1, left, right + (number & 1)])
    return jax.random.wrap_key_data(words, impl=_STRATIFIED)
