"""Jacobians of collocated linear systems, with the labels that the ABD factorization takes."""

import numpy as np
import scipy.sparse as sp
from dynopt_cpp import _core

BORDER = -1
RADAU_NODES = np.array([0, (4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])


def differentiation_matrix(nodes):
    powers = np.vander(nodes, increasing=True)
    slopes = np.c_[np.zeros(len(nodes)), powers[:, :-1] * np.arange(1, len(nodes))]
    return (slopes @ np.linalg.inv(powers))[1:]


class Staged:
    """x' = A x + B u + P(t) p by three Radau points. Columns are x, then u, then p."""

    def __init__(self, a, elements, b=None, p=None, length=1.0, hold=1):
        a = sp.coo_array(a)
        n, step = a.shape[0], length / elements
        b = np.zeros((n, 0)) if b is None else np.asarray(b, float)
        self.times = step * np.r_[0, (np.arange(elements)[:, None] + RADAU_NODES[1:]).ravel()]
        points = np.arange(3 * elements)
        slope = sp.coo_array(
            (
                np.tile(differentiation_matrix(RADAU_NODES).ravel(), elements),
                (points.repeat(4), ((points // 3 * 3)[:, None] + np.arange(4)).ravel()),
            )
        )
        at_points = sp.eye_array(3 * elements, 3 * elements + 1, k=1)
        held = sp.coo_array((np.ones(3 * elements), (points, points // (3 * hold))))
        forcing = np.zeros((3 * elements * n, 0)) if p is None else p(self.times[1:])
        self.matrix = sp.hstack(
            [
                sp.kron(slope, sp.eye_array(n), "coo") - step * sp.kron(at_points, a, "coo"),
                -step * sp.kron(held, sp.coo_array(b), "coo"),
                sp.coo_array(-step * forcing),
            ],
            "coo",
        )
        self.x = np.arange(len(self.times) * n).reshape(-1, n)
        self.u = self.x.size + np.arange(held.shape[1] * b.shape[1])
        self.p = self.x.size + self.u.size + np.arange(forcing.shape[1])
        self.constraint_stage = (1 + points // 3).repeat(n)
        self.variable_stage = np.r_[
            np.zeros(n, int),
            self.constraint_stage,
            (1 + hold * np.arange(held.shape[1])).repeat(b.shape[1]),
            np.full(self.p.size, BORDER),
        ]
        self.dependent = np.zeros(self.variable_stage.size, bool)
        self.dependent[self.x[1:]] = True
        self.defining = np.ones(self.constraint_stage.size, bool)
        self.equality = self.defining.copy()

    def add_row(self, columns, values=1.0, stage=None, equality=True):
        columns = np.ravel(columns)
        values = np.broadcast_to(values, columns.shape)
        row = sp.coo_array((values, (0 * columns, columns)), shape=(1, self.matrix.shape[1]))
        self.matrix = sp.vstack([self.matrix, row], "coo")
        stage = self.variable_stage[columns].max() if stage is None else stage
        self.constraint_stage = np.r_[self.constraint_stage, stage]
        self.defining = np.r_[self.defining, False]
        self.equality = np.r_[self.equality, equality]
        return self.matrix.shape[0] - 1

    def fix(self, columns):
        return [self.add_row(column) for column in np.ravel(columns)]

    def analysed(self):
        labels = self.variable_stage, self.constraint_stage, self.dependent, self.defining
        return _core.linalg.Abd(self.matrix.row, self.matrix.col, *labels, self.equality)

    def factored(self):
        abd = self.analysed()
        assert abd.factor(self.matrix.data)
        return abd
