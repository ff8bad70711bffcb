"""Arrays in, arrays out. Internal: these names may change between releases."""

from jaxrecon.kernels._backward import Link, link, respond, smooth_backward
from jaxrecon.kernels._covariance import Covariance, with_derivative_of
from jaxrecon.kernels._fusion import as_one_kernel, compile_sooner, computed_once
from jaxrecon.kernels._inline import inline_products
from jaxrecon.kernels._linalg import (
    MOST_UNROLLED_PIVOTS,
    diagonal,
    diagonal_matrix,
    gram,
    inner_products,
    invert_lower,
    matmul,
    matvec,
    rounding,
    row_sums,
    safe_reciprocal,
    safe_sqrt,
    sandwich,
    squared_norms,
    take_rows,
)
from jaxrecon.kernels._update import Update, condition, contradicted, log_density, recomputed

__all__ = [
    "MOST_UNROLLED_PIVOTS",
    "Covariance",
    "Link",
    "Update",
    "as_one_kernel",
    "compile_sooner",
    "computed_once",
    "condition",
    "contradicted",
    "diagonal",
    "diagonal_matrix",
    "gram",
    "inline_products",
    "inner_products",
    "invert_lower",
    "link",
    "log_density",
    "matmul",
    "matvec",
    "recomputed",
    "respond",
    "rounding",
    "row_sums",
    "safe_reciprocal",
    "safe_sqrt",
    "sandwich",
    "smooth_backward",
    "squared_norms",
    "take_rows",
    "with_derivative_of",
]
