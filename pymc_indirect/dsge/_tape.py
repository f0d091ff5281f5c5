"""Arithmetic expressions as a list of instructions, run forwards for values and backwards for gradients.

Instruction i is a row (operation, a, b), where a and b are earlier instructions. One compiled interpreter serves every
model, so nothing is generated or compiled when a user types one.
"""

import math

import numpy as np

from pymc_indirect._numerics.jit import short_loops
from pymc_indirect._typing import Array

CONSTANT, INPUT, ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, EXP, LOG, SIGN = range(10)
ERFC, SIN, COS, ARCTAN, MAXIMUM, GREATER, EQUAL = range(10, 17)

STEPS = (SIGN, GREATER, EQUAL)
"""The operations whose derivative is zero wherever it exists."""

ERFC_SLOPE = -2 / math.sqrt(math.pi)


@short_loops
def operate(operation: int, a: float, b: float) -> float:
    if operation == ADD:
        return a + b
    if operation == SUBTRACT:
        return a - b
    if operation == MULTIPLY:
        return a * b
    if operation == DIVIDE:
        return a / b
    if operation == POWER:
        return a**b
    if operation == EXP:
        return np.exp(a)
    if operation == LOG:
        return np.log(a)
    if operation == SIGN:
        return np.sign(a)
    if operation == ERFC:
        return math.erfc(a)
    if operation == SIN:
        return np.sin(a)
    if operation == COS:
        return np.cos(a)
    if operation == ARCTAN:
        return np.arctan(a)
    if np.isnan(a) or np.isnan(b):
        return np.nan
    if operation == MAXIMUM:
        return max(a, b)
    return 1.0 * (a > b if operation == GREATER else a == b)


@short_loops
def evaluate(tape: Array, constants: Array, inputs: Array) -> Array:
    """The value of every instruction."""
    values = constants.copy()
    for i in range(len(tape)):
        operation, a, b = tape[i, 0], tape[i, 1], tape[i, 2]
        if operation == INPUT:
            values[i] = inputs[a]
        elif operation != CONSTANT:
            values[i] = operate(operation, values[a], values[b])
    return values


@short_loops
def reverse(tape: Array, values: Array, outputs: Array, weights: Array, size: int) -> Array:
    """The gradient of the weighted sum of ``outputs`` with respect to the ``size`` inputs."""
    cotangents = np.zeros(len(tape))
    gradient = np.zeros(size)
    for k in range(len(outputs)):
        cotangents[outputs[k]] += weights[k]
    for i in range(len(tape) - 1, -1, -1):
        operation, a, b = tape[i, 0], tape[i, 1], tape[i, 2]
        cotangent = cotangents[i]
        if cotangent == 0.0:
            continue
        if operation == INPUT:
            gradient[a] += cotangent
        elif operation in (ADD, SUBTRACT):
            cotangents[a] += cotangent
            cotangents[b] += cotangent if operation == ADD else -cotangent
        elif operation == MULTIPLY:
            cotangents[a] += cotangent * values[b]
            cotangents[b] += cotangent * values[a]
        elif operation == DIVIDE:
            cotangents[a] += cotangent / values[b]
            cotangents[b] -= cotangent * values[i] / values[b]
        elif operation == POWER:
            if values[b] != 0.0:
                cotangents[a] += cotangent * values[b] * values[a] ** (values[b] - 1)
            if values[a] > 0.0:
                cotangents[b] += cotangent * values[i] * np.log(values[a])
        elif operation == EXP:
            cotangents[a] += cotangent * values[i]
        elif operation == LOG:
            cotangents[a] += cotangent / values[a]
        elif operation == ERFC:
            cotangents[a] += cotangent * ERFC_SLOPE * np.exp(-(values[a] ** 2))
        elif operation == SIN:
            cotangents[a] += cotangent * np.cos(values[a])
        elif operation == COS:
            cotangents[a] -= cotangent * np.sin(values[a])
        elif operation == ARCTAN:
            cotangents[a] += cotangent / (1 + values[a] ** 2)
        elif operation == MAXIMUM:
            cotangents[a if values[a] > values[b] else b] += cotangent
    return gradient
