"""The solvers. The paper's five have a file each here, and the folders hold the rest.

engines/            what several solvers are declared on
other_splittings/   splittings along other paths, and Heston's
runge_kutta/        methods that split nothing
exponential/        the method for stiff linear modes
wrappers/           solvers that hold another
"""
