"""The paper's claims, each set beside what was measured."""

import numpy as np

from gridbid.paper.measuring import GROWTHS, NOISES, TABLE_I, TABLE_II, Measured, Row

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


def _every(claim: str, held: list[bool]) -> Row:
    return _claim(claim, f"in {sum(held)} of {len(held)} cases", held)


def _widens(
    measured: Measured, cases: list[tuple[float, float]], figure: str, sign: int
) -> tuple[str, list[bool]]:
    pairs = [found for case in cases if len(found := measured.paired(*case, figure))]
    leads = [float(sign * (found[:, 0] - found[:, 1]).mean()) for found in pairs]
    return f"leads of {', '.join(map(_short, leads))}", (np.diff(leads) > 0).tolist()


def tables(measured: Measured) -> list[Row]:
    rows = []
    for name, (case, *published) in PUBLISHED.items():
        pairs = measured.paired(*case, "welfare")
        for column, scheme in enumerate(("iterative", "greedy")):
            draws = pairs[:, column].tolist()
            found = [float(f(draws)) if draws else None for f in (np.mean, min, max)]
            row = {"table": name, "scheme": scheme, "published": published[column]}
            rows.append(
                row
                | dict(zip(("mean", "least", "greatest"), found, strict=True))
                | {"draws": len(draws)}
            )
    return rows


def claims(measured: Measured) -> list[Row]:
    by_a, by_noise = [(a, 0.0) for a in GROWTHS], [(1.0, noise) for noise in NOISES]

    def pairs(cases: list[tuple[float, float]], figure: str) -> list[list[float]]:
        return [pair for case in cases for pair in measured.paired(*case, figure).tolist()]

    rows = [
        *(
            _rounds(f"Prices converge in 20 rounds ({method})", measured, method)
            for method in ("adaptive", "subgradient")
        ),
        _rounds("So does each MPC window", measured, "mpc", 1),
        _every("Utility beats greedy, without noise", [a > b for a, b in pairs(by_a, "welfare")]),
        _every(
            "Utility beats greedy, with noise", [a > b for a, b in pairs(by_noise[1:], "welfare")]
        ),
        _claim("The lead in utility grows with a", *_widens(measured, by_a, "welfare", 1)),
        _every(
            "Prices vary less, without noise", [a < b for a, b in pairs(by_a, "price_variance")]
        ),
        _every(
            "Prices vary less, with noise",
            [a < b for a, b in pairs(by_noise[1:], "price_variance")],
        ),
        _claim("The lead in variance grows with a", *_widens(measured, by_a, "price_variance", -1)),
        _claim(
            "The lead in variance grows with noise",
            *_widens(measured, by_noise, "price_variance", -1),
        ),
    ]
    for name, (case, *published) in PUBLISHED.items():
        found = measured.paired(*case, "welfare")
        shown = " against ".join(map(_short, found.mean(axis=0))) if len(found) else "none cleared"
        close = [bool(np.allclose(pair, published, rtol=0.25)) for pair in found]
        rows.append(
            _claim(f"Table {name}: {published[0]:.2f} against {published[1]:.2f}", shown, close)
        )
    return [*rows, _balance(measured)]
