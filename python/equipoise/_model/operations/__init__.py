"""What NumPy's ufuncs and functions do to expressions. Importing the modules registers them."""

from . import choices, elementwise, products, rearranging, reductions, tables

__all__ = ["choices", "elementwise", "products", "rearranging", "reductions", "tables"]
