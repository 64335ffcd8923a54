"""Random problems for `escape` and `find_transition`, judged by their paths, ends and error bars.

model     a problem on any mesh of simplices, in dimensionless variables
families  draws one from a seed, with its energy density
meshes    intervals, strips, curved domains and closed surfaces
elements  its isoparametric finite elements of any degree, in SciPy
judge     the gradient flow, and what is wrong with a Transition or an error bar
posing    hands it to fem_imf in other units
"""
