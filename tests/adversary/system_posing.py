"""A system as a user would give it to fem_imf."""

from functools import partial

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

import fem_imf as imf
from adversary import system_densities as densities
from adversary.posing import Posed


class PosedSystem(Posed):
    def __init__(self, case):
        super().__init__(case)
        top = self._constant(case.length_unit * case.lengths[-1])
        self.coefficients["height"] = ufl.SpatialCoordinate(self.mesh)[case.dim - 1] / top
        self.weight = 1
        if case.shape.weighted:
            self.weight = self._constant(case.weight_unit) * densities.weight(self.coefficients)

    def _space(self):
        if not self.case.shape.mixed:
            return super()._space()
        elements = [
            basix.ufl.element("Lagrange", self.case.cell, degree, shape=(n,) if n > 1 else None)
            for _, degree, n in self.case.shape.blocks
        ]
        return fem.functionspace(self.mesh, basix.ufl.mixed_element(elements))

    def _subspaces(self):
        if not self.case.shape.mixed:
            return super()._subspaces()
        spaces = [
            self.V.sub(i).sub(j) if block.size > 1 else self.V.sub(i)
            for i, block in enumerate(self.case.shape.blocks)
            for j in range(block.size)
        ]
        return list(zip(spaces, self.case.views, strict=True))

    def _parts(self, phi):
        if not self.case.shape.mixed:
            return super()._parts(phi)
        return [part for one in ufl.split(phi) for part in (one if one.ufl_shape else [one])]

    def _functional(self, density, unit):
        """The map from a field to the integral of a dimensionless density, in this unit."""
        case = self.case
        factor = self._constant(unit / (case.weight_unit * case.length_unit**case.dim))

        def functional(phi):
            f = density(case, self.coefficients, *self._dimensionless(phi))
            return factor * self.weight * f * ufl.dx(degree=case.quadrature)

        return functional

    @property
    def energy(self):
        return self._functional(densities.energy, self.case.energy_unit)

    def _physics(self):
        case, first = self.case, [rows[0] for rows in self.case.fields]

        def each(entries):
            entries = [entries[i] for i in first]
            return entries if len(set(entries)) > 1 else entries[0]

        means = [
            None if np.isnan(mean) or (metric == "H-1" and not case.mean_given) else mean
            for mean, metric in zip((case.mean * case.units).tolist(), case.metric, strict=True)
        ]
        integrals = zip(case.shape.integrals, case.values, case.integral_units, strict=True)
        constraints = [
            imf.Integral(self._functional(partial(densities.integrand, kind), unit), value * unit)
            for kind, value, unit in integrals
        ]
        if case.shape.unit:
            constraints.append(imf.UnitLength())
        options = {"metric": each(case.metric), "mean": each(means), "constraints": constraints}
        options["mobility"] = each(case.mobility.tolist())
        if case.shape.weighted:
            options["weight"] = self.weight
        return options
