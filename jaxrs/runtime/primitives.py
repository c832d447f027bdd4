"""What each of JAX's primitives does to the entries of its inputs. Every reader of a jaxpr goes by
this table, and treats a primitive that it lacks as one that may mix all the entries."""

# Each entry of the result comes from the same entry of each input, once they are broadcast.
ENTRYWISE = frozenset(
    """abs acos acosh acospi add add_any and asin asinh asinpi atan atan2 atan2pi atanh atanpi
    bessel_i0e bessel_i1e bitcast_convert_type cbrt ceil clamp convert_element_type copy cos cosh
    cospi digamma div eq eq_to erf erf_inv erfc exp exp2 exp2m1 expm1 floor fma fmuladd ge gt igamma
    igammac integer_pow is_finite le le_to lgamma log log1p log2 log2p1 logistic lt lt_to max min
    mul ne neg nextafter not one_minus_square or polygamma polynomial pow reduce_precision
    regularized_incomplete_beta rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sinpi sqrt square stop_gradient sub tan tanh tanpi xor
    zeta""".split()
)
# Those of them that add their inputs up, with the sign of each.
SIGNS = {"add": (1, 1), "add_any": (1, 1), "copy": (1,), "neg": (-1,), "sub": (1, -1)}

# Each entry of the result is an entry of some input, and the shapes alone say which.
REARRANGING = frozenset(
    """broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile transpose
    unstack""".split()
)
# Likewise, but indices say which; or, in a scatter-add, where each is added. With each name are
# the places of the inputs that are not indices.
INDEXING = {
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "gather": (0,),
    "scatter": (0, 2),
    "scatter-add": (0, 2),
}

# These combine the entries along some axes, by the entrywise operation that is named.
REDUCTIONS = {f"reduce_{x}": x for x in ("and", "max", "min", "or")}
REDUCTIONS |= {"reduce_prod": "mul", "reduce_sum": "add"}
# Each entry comes from those along one axis, which the parameter of this name gives.
ALONG_AN_AXIS = {"sort": "dimension"} | dict.fromkeys(
    ("cumlogsumexp", "cummax", "cummin", "cumprod", "cumsum"), "axis"
)

# These are linear in all their inputs together, but for any indices.
LINEAR = REARRANGING | {*SIGNS, *INDEXING, "cumsum", "reduce_sum", "select_n"}
# These are linear in the input at any one of those places, if the others are fixed.
SCALING = {"div": (0,), "dot_general": (0, 1), "mul": (0, 1), "triangular_solve": (1,)}
