"""Run JAX code with NumPy, where it does too little work to repay compiling it.

A function is traced once, and its jaxpr becomes a `Plan`: a short list of NumPy's calls. The check of a fit against its
model uses another evaluator, `checks/interpreter.py`, so that the two share no error.
"""
