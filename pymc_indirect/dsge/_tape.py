"""Arithmetic expressions as a list of instructions, run forwards for values and backwards for gradients.

Instruction i is a row (operation, a, b), where a and b are earlier instructions. One compiled interpreter serves every
model, so nothing is generated or compiled when a user types one.
"""

import numpy as np

from pymc_indirect._numerics.jit import short_loops
from pymc_indirect._typing import Array

CONSTANT, INPUT, ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, EXP, LOG, SIGN = range(10)


@short_loops
def evaluate(tape: Array, constants: Array, inputs: Array) -> Array:
    """The value of every instruction."""
    values = constants.copy()
    for i in range(len(tape)):
        operation, a, b = tape[i, 0], tape[i, 1], tape[i, 2]
        if operation == INPUT:
            values[i] = inputs[a]
        elif operation == ADD:
            values[i] = values[a] + values[b]
        elif operation == SUBTRACT:
            values[i] = values[a] - values[b]
        elif operation == MULTIPLY:
            values[i] = values[a] * values[b]
        elif operation == DIVIDE:
            values[i] = values[a] / values[b]
        elif operation == POWER:
            values[i] = values[a] ** values[b]
        elif operation == EXP:
            values[i] = np.exp(values[a])
        elif operation == LOG:
            values[i] = np.log(values[a])
        elif operation == SIGN:
            values[i] = np.sign(values[a])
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
    return gradient
