"""The part of MATLAB that case files may use. Expected values are GNU Octave's."""

import random
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from support import EXAMPLES

import gridbid
from gridbid import importers
from gridbid.importers.matpower import statements as matpower_statements
from gridbid.importers.matpower.script import Script
from gridbid.scenario.building import build

CASE = (EXAMPLES / "three-bus.m").read_text()
LAST_LINE = CASE.count("\n")


def test_fuels_or_else_types_become_technologies():
    def technologies(lines):
        Path("case.m").write_text(CASE + lines)
        agents = importers.read("case.m").document["agents"]
        return [agent.get("technology") for agent in agents if agent["kind"] == "generator"]

    others = len(technologies("")) - 1
    types = "mpc.gentype = {" + "'ST';" * (others + 1) + "};\n"
    fuels = "mpc.genfuel = {'';" + "'ng';" * others + "};\n"
    assert technologies(types + fuels) == ["ST", *["ng"] * others]
    assert technologies("mpc.genfuel = {" + "'ng';" * 99 + "};\n") == [None] * (others + 1)


READ = [
    ("mpc.x = 12/sqrt(3) + sin(acos(0.6));", [[4 * 3**0.5 + 0.8]]),
    ("mpc.x = [-2^2, 2^-1, 2^3^2, 8/2/2, 1-2-3, 2*-3];", [[-4, 0.5, 64, 2, -4, -6]]),
    ("mpc.x = [1 -2 1 - 2 1- 2 1-2 (3) +4];", [[1, -2, -1, -1, -1, 3, 4]]),
    ("mpc.x = [(1 -2) 1 *2 1. .5 1d2 2.^2 -Inf];", [[-1, 2, 1, 0.5, 100, 4, -np.inf]]),
    ("mpc.x = [1, 2, ... it's [\n 3; % ] it's\n\n 4 5 6,\n];", [[1, 2, 3], [4, 5, 6]]),
    ("mpc.x = 1;\n%{\nmpc.x = 2;\n%{\n%}\nmpc.x = 3;\n%}", [[1]]),
    ("mpc.a_name = {'50% ]'; 'it''s; }'}; mpc.x = 1, y = 2", [[1]]),
    ("a = [1 2; 3 4]; mpc.x = [a' a(:, end); 1:3];", [[1, 3, 2], [2, 4, 4], [1, 2, 3]]),
    ("a = 2; mpc.x = [a (1) a(1, 1) a -1];", [[2, 1, 2, 2, -1]]),
    ("mpc.x = [1 2; 3 4]; a = mpc.x; a(1, 1) = 9; mpc.x(end, :) = a(:, 1);", [[1, 2], [9, 3]]),
    ("mpc.x = [1 2 3]; mpc.x(:, 3:-2:1) = mpc.x(:, [1 2]) ./ [2 4];", [[0.5, 2, 0.5]]),
    ("[~, ~, ~, ~, ~, ~, ~, ~, ~, ~, ~, a] = idx_brch; mpc.x = a;", [[14]]),
    (
        "define_constants; c = idx_dcline; mpc.x = [PD ANGMIN APF COST c.LOSS0];",
        [[3, 12, 21, 5, 16]],
    ),
    ("a = 0; mpc.x = 1;\nif a\n for k = 1:2\n mpc.x = f(k);\n end\nend", [[1]]),
    ("if 0, mpc.x = 1; elseif 2, mpc.x = 2; else, mpc.x = 3; end", [[2]]),
    ("if false\n mpc.x = 1;\nelse mpc.x = 3;\nend", [[3]]),
    ("mpc.x = 1;\nreturn;\nmpc.x = 2;", [[1]]),
]


@pytest.mark.parametrize(("text", "expected"), READ)
def test_what_is_read(text, expected):
    script = Script(text)
    assert script.refusals == []
    assert script.fields["x"] == pytest.approx(np.array(expected))


def read(text, *leave_out):
    Path("case.m").write_text(text, encoding="utf-8")
    return importers.read("case.m", leave_out)


@pytest.mark.parametrize(
    ("code", "reason"),
    [
        ("system('touch made')", "'system' is not known"),
        ("mpc.bus_name = {evalc('1')};", "'{' is not expected"),
        ("mpc = scale_load(2, mpc);", "'scale_load' is not known"),
        ("mpc.bus(3) = 1;", "a row and a column"),
        ("mpc.bus(4, 3) = 1;", "from 1 to 3"),
        ("mpc.bus(0, 3) = 1;", "from 1 to 3"),
        ("mpc.bus(3, :) = [];", "differ in size"),
        ("mpc.bus(:, 3) += 1;", "'\\+' is not expected"),
        ("mpc.bus(:, 3) = mpc.bus(:, 3) > 1;", "'>' is not expected"),
        ("mpc.bus(3, 3) = sqrt(-1);", "not a real number"),
        ("mpc.bus(3, 3) = --mpc.baseMVA;", "'--' is not expected"),
        ("mpc.bus(3, 3) = 2i;", "'2i' is not expected"),
        ("mpc.bus(3, 3) = 1.5.2;", "'1.5.2' is not expected"),
        ("mpc.bus(3, 3) = 2^-1^2;", "needs brackets"),
        ("mpc.bus = mpc.bus * mpc.bus';", "matrix algebra"),
        ("x = [1,,2];", "',' is not expected"),
        ("for k = 1:3\n mpc.bus(k, 3) = 0;\nend", "a for block"),
        ("if nargin\n mpc.bus(3, 3) = 0;\nelse\n mpc.bus(3, 3) = 1;\nend", "'nargin' is not known"),
        ("function y = f(x)\n mpc.bus(3, 3) = 0;", "a second function"),
    ],
)
def test_other_code_is_refused_by_line_and_left_out_on_request(code, reason):
    with pytest.raises(
        gridbid.InputError, match=rf"(?s)line {LAST_LINE + 1}: .*{reason}.*out code"
    ):
        read(CASE + code)
    draft = read(CASE + code, "code")
    assert draft.document == read(CASE).document
    assert f"line {LAST_LINE + 1}" in draft.notes[-1]


def test_what_depends_on_refused_code_is_refused_too():
    code = "k = 2;\nk = rand();\nmpc.bus(3, 3) = k;\nmpc.bus(:, 3) = mpc.bus(:, 3) / 10;"
    draft = read(CASE + code, "code")
    assert f"line {LAST_LINE + 3}: 'mpc.bus(3, 3) = k' ('k' is not known)" in draft.notes[-1]
    assert draft.document["agents"][0]["demand"] == 15


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CASE.replace("150\t0", "150\tx"), "line 9: cannot read .*'x' is not known"),
        (CASE.replace("150\t0", "150"), "line 9: .*row 3 has 12 columns, and row 1 has 13"),
        (CASE.replace("150\t0", "... a\n150\tx"), "line 10: cannot read"),
        ("%{\n\n%}\n" + CASE.replace("150\t0", "150\tx"), "line 12: cannot read"),
        (CASE[:-4], r"line 23: \[ is never closed"),
        (CASE + "x = (1];", "line 27: ] closes no bracket"),
        (CASE + "if 1\n", "line 27: this block has no end"),
        (CASE + "%{\n", "line 27: %{ is never closed"),
        ("function mpc = mine\nmpc = loadcase('case9');", "Line 2 is not read.*savecase"),
        ("", "not a MATPOWER case"),
    ],
    ids=range(10),
)
def test_a_broken_file_is_refused_whatever_is_left_out(text, message):
    with pytest.raises(gridbid.InputError, match=message):
        read(text, "code")


HOSTILE = {
    "deep": ("x = " + "(" * 10**5 + "1" + ")" * 10**5, "nested too deeply"),
    "long": ("x = 1" + "+1" * 10**5, "too long"),
    "signs": ("x = " + "-+" * 10**5 + "1", "too long"),
    "range": ("x = 1:1e14;", "too many numbers"),
    "subscripts": ("k = 1 + 0 * (1:1e5); x = mpc.bus(k, k);", "too many numbers"),
    "doubling": ("x = [1 1];" + "x = [x x];" * 100, "too many numbers"),
    "stacking": ("x = [1 1];" + "x = [x; x];" * 100, "too many numbers"),
    "statements": ("x = 1;" * 10**5, "too much arithmetic"),
    "blank": ("x = [" + "\n" * 10**6 + "y];", "'y' is not known"),
    "prose": ("not a case\n" * 10**4, "a thousand more"),
    "power": ("mpc.bus(3, 3) = 9^9^9^9^9^9;", "row 3: column 3 holds inf"),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_hostile_arithmetic_is_refused(name, monkeypatch):
    monkeypatch.setattr(matpower_statements, "MAX_STEPS", 30_000)
    monkeypatch.setattr(matpower_statements, "MAX_NUMBERS", 10**6)
    code, message = HOSTILE[name]
    with pytest.raises(gridbid.InputError, match=message):
        read(CASE + code)


@pytest.mark.filterwarnings("error")
def test_a_damaged_file_raises_only_input_errors():
    rng, outcomes = random.Random(0), set()
    whole = CASE + "mpc.dcline = [1 3 1 0 0 0 0 1 1 0 50 0 0 0 0 1 0.1];\n" + READ[10][0]
    pieces = [*"[](){}';,:=%\n-^.0 ", "...", "end", "Inf", "-Inf", "NaN", "1e308", "if ", "[]", ""]
    for _ in range(400):
        at, outcome = rng.randrange(len(whole)), "refused"
        with suppress(gridbid.InputError):
            build(read(whole[:at] + rng.choice(pieces) + whole[at + rng.randrange(3) :], "x"))
            outcome = "read"
        outcomes.add(outcome)
    assert outcomes == {"read", "refused"}
