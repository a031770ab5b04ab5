"""The paper's claims, each set beside what was measured."""

import numpy as np

from gridbid.paper.measuring import BY_A, BY_NOISE, TABLE_I, TABLE_II, Measured, Row
from protocol.arrays import Floats

Cases = list[tuple[float, float]]  # Each is a value of a, and one of the noise.
CLAIMED_ROUNDS = 20
PUBLISHED = {"I": (TABLE_I, 427.1932, 142.8451), "II": (TABLE_II, 500.2578, 159.2198)}


def _short(value: float) -> str:
    """The cents of a large welfare are finer than the tolerance, and differ between machines."""
    return f"{value:,.{0 if abs(value) > 99 else 2}f}"


def _claim(claim: str, measured: str, held: list[bool]) -> Row:
    verdict = "untested" if not held else "yes" if all(held) else "partly" if any(held) else "no"
    return {"claim": claim, "measured": measured, "holds": verdict}


def _rounds(claim: str, measured: Measured, experiment: str, first: int = 0) -> Row:
    counts, held = [], []
    for seed, auctions in enumerate(measured.traces[experiment]):
        counts += [len(trace) for trace in auctions[first:]]
        converged = [len(trace) <= CLAIMED_ROUNDS for trace in auctions[first:]]
        if (experiment, seed) in measured.uncleared:  # Its last auction stopped, however soon.
            converged[-1:] = [False]
        held += converged
    shown = f"{min(counts)} to {max(counts)} rounds, median {np.median(counts):g}"
    return _claim(claim, shown, held)


def _balance(measured: Measured) -> Row:
    cleared: dict[str, list[bool]] = {}
    for row in measured.comparisons:
        cleared.setdefault(row["scheme"], []).append(row["status"] == "cleared")
    shown = ", ".join(
        f"{scheme} failed {runs.count(False)} of {len(runs)}" for scheme, runs in cleared.items()
    )
    return _claim("Both schemes always balance", shown, [all(runs) for runs in cleared.values()])


def _beats(claim: str, measured: Measured, cases: Cases, figure: str) -> Row:
    held = [bool(lead > 0) for case in cases for lead in _leads(measured, case, figure)]
    return _claim(claim, f"in {sum(held)} of {len(held)} cases", held)


def _widens(claim: str, measured: Measured, cases: Cases, figure: str) -> Row:
    leads = [found.mean() for case in cases if len(found := _leads(measured, case, figure))]
    return _claim(claim, f"leads of {', '.join(map(_short, leads))}", (np.diff(leads) > 0).tolist())


def _leads(measured: Measured, case: tuple[float, float], figure: str) -> Floats:
    """By draw, how much better the iterative scheme does than the greedy one."""
    iterative, greedy = measured.paired(*case, figure).T
    return np.asarray(iterative - greedy if figure == "welfare" else greedy - iterative)


def tables(measured: Measured) -> list[Row]:
    rows = []
    for name, (case, *published) in PUBLISHED.items():
        pairs = measured.paired(*case, "welfare")
        for column, scheme in enumerate(("iterative", "greedy")):
            draws = pairs[:, column].tolist()
            row: Row = {"table": name, "scheme": scheme, "published": published[column]}
            for key, figure in (("mean", np.mean), ("least", np.min), ("greatest", np.max)):
                row[key] = float(figure(draws)) if draws else None
            rows.append(row | {"draws": len(draws)})
    return rows


def claims(measured: Measured) -> list[Row]:
    rows = [
        _rounds("Prices converge in 20 rounds (adaptive)", measured, "adaptive"),
        _rounds("Prices converge in 20 rounds (subgradient)", measured, "subgradient"),
        _rounds("So does each MPC window", measured, "mpc", 1),
        _beats("Utility beats greedy, without noise", measured, BY_A, "welfare"),
        _beats("Utility beats greedy, with noise", measured, BY_NOISE[1:], "welfare"),
        _widens("The lead in utility grows with a", measured, BY_A, "welfare"),
        _beats("Prices vary less, without noise", measured, BY_A, "price_variance"),
        _beats("Prices vary less, with noise", measured, BY_NOISE[1:], "price_variance"),
        _widens("The lead in variance grows with a", measured, BY_A, "price_variance"),
        _widens("The lead in variance grows with noise", measured, BY_NOISE, "price_variance"),
    ]
    for name, (case, *published) in PUBLISHED.items():
        found = measured.paired(*case, "welfare")
        shown = " against ".join(map(_short, found.mean(axis=0))) if len(found) else "none cleared"
        close = [bool(np.allclose(pair, published, rtol=0.25)) for pair in found]
        rows.append(
            _claim(f"Table {name}: {published[0]:.2f} against {published[1]:.2f}", shown, close)
        )
    return [*rows, _balance(measured)]
