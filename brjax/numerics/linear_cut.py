"""Finding the linear predictors of a traced function.

Some of its intermediate values are affine in the parameters, with coefficients that depend on the
covariates alone. The predictors are the fewest such values through which the parameters reach all
the others: a minimum vertex cut of the function's graph.
"""

from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn

from brjax.numerics.jaxprs import needed, type_of, variables

_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "convert_element_type", "copy"),
    *("reshape", "squeeze", "broadcast_in_dim", "transpose", "rev", "pad"),
    *("slice", "split", "concatenate", "stack", "unstack"),
    # Their other operands are indices or conditions, which are never affine.
    *("dynamic_slice", "gather", "select_n"),
}
_UNBOUNDED = 2**30


def find_predictors(jaxpr: Jaxpr, parameters: Any, random: list[Any]) -> list[Any]:
    """The variables of the cut. `random` are the inputs that are neither parameters nor fixed."""
    from scipy.sparse import csgraph, csr_array

    places, varying = {parameters: 0}, {parameters, *random}
    edges: set[tuple[Any, Any]] = set()  # None stands for all that is not affine
    for equation in needed(jaxpr, jaxpr.outvars):
        moving = [atom for atom in variables(equation.invars) if atom in varying]
        affine = [atom for atom in moving if atom in places]
        varying.update(equation.outvars if moving else ())
        if affine and affine == moving and _is_affine(equation, affine):
            places |= {output: len(places) + k for k, output in enumerate(equation.outvars)}
            edges |= {(atom, output) for atom in affine for output in equation.outvars}
        else:
            edges |= {(atom, None) for atom in affine}
    edges |= {(atom, None) for atom in variables(jaxpr.outvars) if atom in places}

    # Variable i is the edge from node 2i to node 2i + 1, whose capacity is its size.
    sink = 2 * len(places)
    links = [(2 * i, 2 * i + 1, min(v.aval.size, _UNBOUNDED)) for v, i in places.items()]
    links += [
        (2 * places[a] + 1, sink if b is None else 2 * places[b], _UNBOUNDED) for a, b in edges
    ]
    tails, heads, sizes = np.array(links, np.int32).T
    capacity = csr_array((sizes, (tails, heads)), shape=(sink + 1, sink + 1))
    spare = capacity - csgraph.maximum_flow(capacity, 0, sink).flow
    reached = set(csgraph.breadth_first_order(spare > 0, 0, return_predecessors=False))
    cut = [v for v, i in places.items() if 2 * i in reached and 2 * i + 1 not in reached]
    return [_with_offsets(jaxpr, variable, varying) for variable in cut]


def _with_offsets(jaxpr: Jaxpr, predictor: Any, varying: set[Any]) -> Any:
    """Follow a predictor through any sums with fixed terms that are its only use."""
    uses = [equation for equation in jaxpr.eqns if predictor in variables(equation.invars)]
    if len(uses) != 1 or uses[0].primitive.name != "add" or predictor in variables(jaxpr.outvars):
        return predictor
    (total,) = uses[0].outvars
    is_offset = sum(variable in varying for variable in variables(uses[0].invars)) == 1
    is_alike = type_of(total).shape == type_of(predictor).shape
    return _with_offsets(jaxpr, total, varying) if is_offset and is_alike else predictor


def _is_affine(equation: JaxprEqn, operands: list[Any]) -> bool:
    """Whether the result is affine in these operands when the others are fixed."""
    name, dtype = equation.primitive.name, operands[0].aval.dtype
    if any(getattr(output.aval, "dtype", None) != dtype for output in equation.outvars):
        return False
    if name == "div":
        return equation.invars[1] not in operands
    return name in _LINEAR or (name in ("mul", "dot_general") and len(operands) == 1)
