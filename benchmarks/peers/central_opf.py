"""One sparse DC OPF in Clarabel, on a pglib-opf case, with no modelling layer."""

import re
import sys
from pathlib import Path

import clarabel
import numpy as np
from scipy import sparse

text = re.sub(r"%.*", "", Path(sys.argv[1]).read_text(encoding="utf-8"))
base = float(re.search(r"mpc\.baseMVA = (.*);", text)[1])
tables = dict(re.findall(r"mpc\.(\w+) = \[(.*?)\]", text, re.DOTALL))
bus, gen, cost, branch = (
    np.loadtxt(tables[name].replace(";", "").splitlines())
    for name in ("bus", "gen", "gencost", "branch")
)
gen, cost, branch = gen[gen[:, 7] > 0], cost[gen[:, 7] > 0], branch[branch[:, 10] > 0]
assert (cost[:, [0, 3]] == [2, 3]).all(), "costs must be quadratic"
assert (bus[:, 1] != 4).all(), "no bus may be isolated"
place = np.zeros(int(bus[:, 0].max()) + 1, int)
place[bus[:, 0].astype(int)] = np.arange(len(bus))


def at(buses):
    count = len(buses)
    cells = np.arange(count), place[buses.astype(int)]
    return sparse.csr_array((np.ones(count), cells), (count, len(bus)))


# The unknowns are the generators' powers, the flows and the angles, all per unit.
incidence, references = at(branch[:, 0]) - at(branch[:, 1]), bus[bus[:, 1] == 3]
susceptance = 1 / (branch[:, 3] * np.where(branch[:, 8] == 0, 1, branch[:, 8]))
shift, rating = np.radians(branch[:, 9]), np.where(branch[:, 5] == 0, np.inf, branch[:, 5] / base)
by_angle = np.sort(susceptance[:, None] * (np.radians(branch[:, 11:13]) - shift[:, None]))
low = np.append(gen[:, 9] / base, np.maximum(-rating, by_angle[:, 0]))
high = np.append(gen[:, 8] / base, np.minimum(rating, by_angle[:, 1]))
equalities = sparse.block_array(
    [
        [at(gen[:, 0]).T, -incidence.T, None],
        [None, -sparse.eye_array(len(branch)), sparse.diags_array(susceptance) @ incidence],
        [None, None, at(references[:, 0])],
    ]
)
known = [(bus[:, 2] + bus[:, 4]) / base, susceptance * shift, np.radians(references[:, 8])]
bounded, rest = sparse.eye_array(len(low), equalities.shape[1]), np.zeros(len(branch) + len(bus))
unit = np.abs(cost[:, 5]).max() * base
settings = clarabel.DefaultSettings()
settings.verbose = False
found = clarabel.DefaultSolver(
    sparse.csc_matrix(sparse.diags_array(np.append(2 * cost[:, 4] * base**2 / unit, rest))),
    np.append(cost[:, 5] * base / unit, rest),
    sparse.csc_matrix(sparse.vstack([equalities, bounded, -bounded])),
    np.concatenate([*known, high, -low]),
    [clarabel.ZeroConeT(equalities.shape[0]), clarabel.NonnegativeConeT(2 * len(low))],
    settings,
).solve()
assert str(found.status) in ("Solved", "AlmostSolved"), found.status
print("cost", found.obj_val * unit + cost[:, 6].sum())
