"""JAX's commonest primitives in NumPy, for `interpreter`. Each takes the primitive's parameters."""

import math
from functools import reduce

import numpy as np
from jax.lax import GatherScatterMode, RoundingMethod
from scipy import special


def convert(x, new_dtype, **_):
    if x.dtype.kind == "f" and np.dtype(new_dtype).kind in "iu":
        limits = np.iinfo(new_dtype)
        x = np.clip(np.nan_to_num(x.astype(float)), limits.min, np.nextafter(limits.max + 1.0, 0))
    return x.astype(new_dtype)


def divide(a, b, **_):
    return a / b if a.dtype.kind in "fc" else (a - np.fmod(a, b)) // b


def broadcast(x, shape, broadcast_dimensions, **_):
    lengths = [1] * len(shape)
    for axis, length in zip(broadcast_dimensions, x.shape, strict=True):
        lengths[axis] = length
    x = x.reshape(lengths)
    if x.shape == shape or math.prod(shape) > 4000:
        return x if x.shape == shape else np.broadcast_to(x, shape)
    filled = np.empty(shape, x.dtype)  # quicker than a view
    filled[...] = x
    return filled


def dot(a, b, dimension_numbers, preferred_element_type=None, **_):
    (summed, batch), matrices, shapes = dimension_numbers, [], []
    for x, inner, shared in zip((a, b), summed, batch, strict=True):
        free = [axis for axis in range(x.ndim) if axis not in (*inner, *shared)]
        shapes.append([[x.shape[axis] for axis in own] for own in (shared, free, inner)])
        matrices.append(x.transpose(*shared, *free, *inner).reshape([*map(math.prod, shapes[-1])]))
    product = (matrices[0] @ matrices[1].mT).reshape(shapes[0][0] + shapes[0][1] + shapes[1][1])
    return product.astype(preferred_element_type or product.dtype, copy=False)


def pad(x, value, padding_config, **_):
    places, kept, shape = [], [], []
    for length, (low, high, gap) in zip(x.shape, padding_config, strict=True):
        filled = max(length * (gap + 1) - gap, 0)
        places.append(slice(max(low, 0), max(low, 0) + filled, gap + 1))
        kept.append(slice(max(-low, 0), max(low, 0) + filled + high))
        shape.append(max(low, 0) + filled + max(high, 0))
    padded = np.full(shape, value, x.dtype)
    padded[tuple(places)] = x
    return padded[tuple(kept)]


def window(x, starts, lengths):
    firsts = [min(max(int(s), 0), n - k) for s, n, k in zip(starts, x.shape, lengths, strict=True)]
    return tuple(slice(first, first + k) for first, k in zip(firsts, lengths, strict=True))


def update_slice(x, update, *starts, **_):
    x = np.array(x)
    x[window(x, starts, update.shape)] = update
    return x


def places(x, indices, lengths, numbers):
    """An index for each axis, shaped as the batch and then a slice; and which slices are inside."""
    _, dropped, indexed, batched, batch_axes = numbers
    kept = [axis for axis in range(x.ndim) if axis not in (*dropped, *batched)]
    batch = indices.shape[:-1]
    grid = np.indices(shape := (*batch, *(lengths[axis] for axis in kept)), sparse=True)
    index, is_inside = [np.zeros((), int)] * x.ndim, np.ones(shape, bool)
    for column, axis in enumerate(indexed):
        start = indices[..., column].reshape(batch + (1,) * len(kept)).astype(int)
        index[axis] = np.clip(start, 0, x.shape[axis] - lengths[axis])
        is_inside &= index[axis] == start
    for axis, own in (
        *zip(batched, batch_axes, strict=True),
        *zip(kept, range(len(batch), len(shape)), strict=True),
    ):
        index[axis] = index[axis] + grid[own]
    return tuple(np.broadcast_to(own, shape) for own in index), is_inside


def gather(x, indices, dimension_numbers, slice_sizes, mode, fill_value, **_):
    index, is_inside = places(x, indices, slice_sizes, dimension_numbers)
    found = np.asarray(x[index])
    if mode == GatherScatterMode.FILL_OR_DROP:
        found = np.where(is_inside, found, np.array(fill_value, x.dtype))
    return np.moveaxis(found, range(indices.ndim - 1, found.ndim), dimension_numbers.offset_dims)


def scatter(put):
    def apply(x, indices, updates, dimension_numbers, mode, **_):
        own, dropped, _, batched, _ = dimension_numbers
        widths, x = (updates.shape[axis] for axis in own), np.array(x)
        lengths = [1 if axis in (*dropped, *batched) else next(widths) for axis in range(x.ndim)]
        index, is_inside = places(x, indices, lengths, dimension_numbers)
        is_inside |= mode == GatherScatterMode.CLIP
        updates = np.moveaxis(updates, own, range(indices.ndim - 1, updates.ndim))
        put(x, tuple(axis[is_inside] for axis in index), updates[is_inside])
        return x

    return apply


def rounded(x, rounding_method, **_):
    if rounding_method == RoundingMethod.TO_NEAREST_EVEN:
        return np.round(x)
    return np.where(abs(x - np.trunc(x)) >= 0.5, np.trunc(x) + np.sign(x), np.trunc(x))


def cumulative(operation):
    def apply(x, axis, reverse, **_):
        turn = (lambda a: np.flip(a, axis)) if reverse else (lambda a: a)
        return turn(operation.accumulate(turn(x), axis, x.dtype))

    return apply


def reduction(operation):
    return lambda x, axes, **_: operation.reduce(x, tuple(axes), x.dtype)


def threefry(keys, counts):
    """Threefry-2x32 of 20 rounds (Salmon and others, 2011). Two words make one uint64."""
    (a, b), (x, y) = (np.moveaxis(words(own), -1, 0) for own in np.broadcast_arrays(keys, counts))
    schedule = a, b, a ^ b ^ np.uint32(0x1BD11BDA)
    x, y = x + a, y + b
    for step in range(1, 6):
        for turn in (13, 15, 26, 6) if step % 2 else (17, 29, 16, 24):
            x = x + y
            y = x ^ (y << turn | y >> (32 - turn))
        x, y = x + schedule[step % 3], y + schedule[(step + 1) % 3] + np.uint32(step)
    return joined(np.stack([x, y], -1))


def words(keys):
    return np.stack([keys >> 32, keys & 0xFFFFFFFF], -1).astype(np.uint32)


def joined(pairs):
    return pairs[..., 0].astype(np.uint64) << 32 | pairs[..., 1]


def split(keys, shape, **_):
    counts = np.arange(math.prod(shape), dtype=np.uint64).reshape(shape)
    return threefry(keys.reshape(keys.shape + (1,) * len(shape)), counts)


def random_bits(keys, bit_width, shape, num_streams=None, **_):
    bits = split(keys, shape)
    bits = bits if bit_width == 64 else (bits >> 32 ^ bits).astype(f"uint{bit_width}")
    return bits if num_streams is None else [bits]


def polynomial(x, *coefficients):
    return reduce(lambda total, coefficient: total * x + coefficient, coefficients[::-1]) + 0 * x


ELEMENTWISE = {
    **dict.fromkeys(("add", "add_any"), np.add),
    **{name: getattr(np, name) for name in ("abs", "sign", "floor", "ceil", "square", "sqrt")},
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{"sub": np.subtract, "mul": np.multiply, "neg": np.negative, "rem": np.fmod},
    **{"max": np.maximum, "min": np.minimum, "asinh": np.arcsinh, "atan2": np.arctan2},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"gt": np.greater, "ge": np.greater_equal, "is_finite": np.isfinite},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    **{"shift_left": np.left_shift, "shift_right_arithmetic": np.right_shift},
    **{"logistic": special.expit, "lgamma": special.gammaln, "digamma": special.digamma},
    **{"erf": special.erf, "erfc": special.erfc, "erf_inv": special.erfinv},
    "shift_right_logical": lambda x, by: (x.astype(f"u{x.itemsize}") >> by.astype("u1")).astype(
        x.dtype
    ),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "pow": lambda x, y: x ** y.astype(x.dtype),
    "div": divide,
    "polynomial": polynomial,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "sinpi": lambda x: special.sindg(180 * np.fmod(x, 2)),
    "cospi": lambda x: special.cosdg(180 * np.fmod(x, 2)),
    "polygamma": lambda order, x: special.polygamma(order, x).astype(x.dtype),
    "random_wrap": joined,
    "random_unwrap": words,
    "random_seed": lambda seeds: seeds.astype(f"u{seeds.itemsize}").astype(np.uint64),
    "random_fold_in": lambda keys, data: threefry(keys, data.astype(np.uint32).astype(np.uint64)),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "select_n": lambda which, *cases: (
        np.where(which, *cases[::-1]) if len(cases) == 2 else np.choose(which, cases, mode="clip")
    ),
}
"""These need none of their parameters."""

OTHERS = {
    "convert_element_type": convert,
    "bitcast_convert_type": lambda x, new_dtype: np.array(x).view(new_dtype),
    "integer_pow": lambda x, y: x**y,
    "round": rounded,
    "random_split": split,
    "random_bits": random_bits,
    "broadcast_in_dim": broadcast,
    "iota": lambda dtype, shape, dimension, **_: broadcast(
        np.arange(shape[dimension], dtype=dtype), shape, (dimension,)
    ),
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "tile": lambda x, reps: np.tile(x, reps),
    "slice": lambda x, start_indices, limit_indices, strides: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes[:-1], dtype=int), axis),
    "pad": pad,
    "dynamic_slice": lambda x, *starts, slice_sizes: x[window(x, starts, slice_sizes)],
    "dynamic_update_slice": update_slice,
    "gather": gather,
    "scatter": scatter(np.ndarray.__setitem__),
    "scatter-add": scatter(np.add.at),
    "dot_general": dot,
    "reduce_sum": reduction(np.add),
    "reduce_prod": reduction(np.multiply),
    "reduce_max": reduction(np.maximum),
    "reduce_min": reduction(np.minimum),
    "reduce_and": reduction(np.bitwise_and),
    "reduce_or": reduction(np.bitwise_or),
    "argmax": lambda x, axes, index_dtype: x.argmax(*axes).astype(index_dtype),
    "argmin": lambda x, axes, index_dtype: x.argmin(*axes).astype(index_dtype),
    "cumsum": cumulative(np.add),
    "cumprod": cumulative(np.multiply),
    "platform_index": lambda platforms: np.int32(
        next(k for k, own in enumerate(platforms) if own is None or "cpu" in own)
    ),
}
