"""The interpreter of .m files."""

import contextlib
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pp_se_adapters import EstimationWarning, FileFormatError, read_matpower, text
from pp_se_adapters.matpower.matlab.interpreter import interpret
from pp_se_adapters.matpower.matlab.syntax import MatlabError

CASE = """function mpc = small
mpc.version = '2';  % Müller's grid
mpc.baseMVA = 100;
mpc.bus = [
  1 3  0 0 0 0 1 1 0 110 1 1.1 0.9;
  7 1 20 5 0 0 1 1 0 110 1 1.1 0.9;
];
mpc.gen = [1 0 0 Inf -Inf 1.02 100 1 50 0];
mpc.branch = [1 7 0.01 0.1 0.02 0 0 0 0 0 1];
mpc.bus_name = {
  'Nord % 1';
  'L''Est';
};
"""


def read(folder, content, **options):
    path = folder / "small.m"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_matpower(path, **options)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("x = [1 -2, 3 - 4, 5-6 +7]", [[1, -2, -1, -1, 7]]),
        ("x = [1 2 -3 4 - 1 5 6 7 *2 8 9 1 .^ 2]", [[1, 2, -3, 3, 5, 6, 14, 8, 9, 1]]),
        ("x = [1 - 2\n 3]", [[-1], [3]]),
        ("x = [1 2 ... 3\n 4; 5, 6, 7,;;\n % 8\n]", [[1, 2, 4], [5, 6, 7]]),
        ("x = [1\n%{\n2\n%{\n%}\n3\n%}\n4]", [[1], [4]]),
        ("x = [-2^2 2^-1 2^3^2 -2^-2 1e3 1d2 .5 5.]", [[-4, 0.5, 64, -0.25, 1e3, 100, 0.5, 5]]),
        ("a = [1 2]; x = [a' a'].^2'", [[1, 4], [1, 4]]),
        ("a = 3; x = [a (1) a(1) 12/sqrt(9)]", [[3, 1, 3, 4]]),
        ("x = 1./[2 4] * [1; 2]", [[1]]),
        ("x = [1:2:6, 3:1, 2:-1:1]", [[1, 3, 5, 2, 1]]),
        ("x = [1 2; 3 4]; y = x; y(1) = 9; x(end+1, :) = y(1, :)", [[1, 2], [3, 4], [9, 2]]),
        ("x = [1 2; 3 4]; x(x(:, 1) > 2, :) = []", [[1, 2]]),
        ("x = [1 2; 3 4]; x(:, [1 2]) = x(:, [2 1]); x(3) = 0", [[2, 0], [4, 3]]),
        ("a = [1 2; 3 4]; x = a(a > 1)", [[3], [2], [4]]),
        ("x = find(isinf([1 Inf -Inf]) & ~[0 0 1])", [[2]]),
        ("x = round([-2.5 0.5 1.49])", [[-3, 1, 1]]),
        ("x = 1; if 0, x = f(); elseif x > 0 && 1, x = 2; else x = 3; end", [[2]]),
        ("x = 1; if [1 0], x = 2; end; if [], x = 3; end", [[1]]),
        ("x = 1; if x\n return\n end\n x = 2", [[1]]),
        ("[~, a, ~, ~, ~, ~, b] = idx_bus; x = [a b]", [[2, 3]]),
        ("define_constants; c = idx_dcline; x = [PF APF c.LOSS1]", [[14, 21, 17]]),
        ("s.if.map = [1 2]; s.A = sparse(1, 1); disp('50%'); x = s.if.map(end)", [[2]]),
        ("[m, n] = size(ones(2, 3)); x = [m n]", [[2, 3]]),
        ("function x = f()\nx = 1;\nend\nfunction y = g\nx = 2;\nend", [[1]]),
    ],
)
def test_meaning(source, expected):
    assert interpret(source).variables["x"].tolist() == expected


@pytest.mark.parametrize(
    ("statement", "column", "cause"),
    [
        ("mpc = scale_load(2, mpc);", 7, "scale_load"),
        ("eval('mpc.baseMVA = 1');", 1, "eval"),
        ("disp(evalc('mpc.baseMVA = 1'));", 6, "evalc"),
        ("other_script", 1, "other_script"),
        ("for k = 1:2, mpc.bus(k, 3) = 0; end", 1, "'for' is not supported"),
        ("mpc.bus(:, PD) = 0;", 12, "'PD'"),
        ("mpc.baseMVA = sqrt(-1);", 15, "complex"),
        ("mpc.baseMVA = 2i;", 16, "'i'"),
        ("mpc.baseMVA += 1;", 14, "expected a value"),
        ("mpc.baseMVA = -1;", 1, "positive"),
        ("mpc.bus(:, 3) = [1 2 3];", 1, "cannot be put"),
        ("x = mpc.bus(3, 1);", 5, "beyond"),
        ("x = [1 2; 3; 4 5];", 11, "1 columns"),
        ("x = [1,,2];", 8, "expected a value"),
        ("x = [1.2.3];", 9, "after the cell"),
        ("x = [1 2", 5, "never closed"),
        ("x = 'abc", 5, "not closed"),
        ("if 1", 1, "no 'end'"),
        ("%{", 1, "never closed"),
        ("function y = sqrt(x)", 14, "redefining"),
        ("function y = f, y = 1; end; mpc.baseMVA = 1; end", 1, "function"),
        ("x = zeros(1e5);", 5, "limit"),
        ("x = 1:1e12;", 6, "limit"),
        ("x(1e6, 1e6) = 1;", 1, "limit"),
        ("x = " + "(" * 10_000, 44, "limit"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_statement_is_never_skipped(tmp_path, statement, column, cause):
    with pytest.raises(FileFormatError, match=cause) as caught:
        read(tmp_path, CASE + statement)
    assert (caught.value.line, caught.value.column) == (14, column)
    assert "small.m, line 14" in str(caught.value)


@pytest.mark.parametrize(
    ("old", "new", "line", "column", "cause"),
    [
        ("7 1 20", "7 0 20", 6, 5, "BUS_TYPE"),
        ("7 1 20", "1 1 20", 6, 3, "BUS_I"),
        ("7 1 20", "7 1 NaN", 6, 7, "PD"),
        ("7 1 20", "7 1 2O", 6, 8, "'O'"),
        ("[1 7 0.01", "[1 8 0.01", 9, 17, "T_BUS"),
        ("0.01 0.1", "0 0", 9, 21, "BR_X"),
        ("1.02 100 1", "1.02 100 0", 8, 1, "no reference"),
        (" 50 0]", "]", 8, 1, "10 columns"),
        ("mpc.gen", "mpc.gem", None, None, "no gen"),
    ],
)
def test_invalid_case(tmp_path, old, new, line, column, cause):
    with pytest.raises(FileFormatError, match=cause) as caught:
        read(tmp_path, CASE.replace(old, new))
    assert (caught.value.line, caught.value.column) == (line, column)


@pytest.mark.parametrize(
    ("encoding", "line_end"),
    [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\n"), ("cp1252", "\r")],
)
def test_encodings(tmp_path, encoding, line_end):
    with warnings.catch_warnings():
        warnings.simplefilter("error", EstimationWarning)
        net = read(tmp_path, CASE.replace("\n", line_end).encode(encoding))
    assert net.bus.name.to_dict() == {1: "Nord % 1", 7: "L'Est"}


def test_code_page_in_a_name_is_not_guessed_silently(tmp_path):
    content = CASE.replace("Nord % 1", "Plzeň").encode("cp1250")
    with pytest.warns(EstimationWarning, match="encoding="):
        read(tmp_path, content)
    assert read(tmp_path, content, encoding="cp1250").bus.name[1] == "Plzeň"


def test_format_1_goes_by_the_order_of_outputs(tmp_path):
    source = CASE.replace("mpc.", "").replace("baseMVA", "base")
    net = read(tmp_path, source.replace("mpc", "[base, bus, gen, branch, areas, gencost]"))
    assert (net.sn_mva, net.load.p_mw.tolist()) == (100, [20])


@pytest.mark.parametrize(
    "source",
    ["x = 1;" + "x = {x};" * 99, "x.a = 1;" + "x.a = x;" * 99, "x = 'ab';" + "x = [x x];" * 99],
    ids=["cells", "structs", "text"],
)
def test_growth_is_limited(source):
    with pytest.raises(MatlabError, match="limit"):
        interpret(source)


def test_size_is_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 100)
    with pytest.raises(FileFormatError, match="limit"):
        read(tmp_path, CASE)


@pytest.mark.parametrize(
    ("row", "expected"),
    [("7 -8", [7, -8]), ("7 - 8 1", [-1, 1]), ("7-8 Inf", [-1, np.inf]), ("7 ...\n8", [7, 8])],
)
def test_one_unusual_row_among_many(row, expected):
    rows = "\t1\t2;\n" * 40
    parsed = interpret(f"x = [\n{rows}{row}\n{rows}]").variables["x"]
    assert parsed.tolist() == [[1, 2]] * 40 + [expected] + [[1, 2]] * 40


@pytest.mark.parametrize(("cells", "column"), [("0 0 0 0 0 1 1 0 110 1 1 1", 5), ("1", 2)])
def test_wrong_row_among_many(tmp_path, cells, column):
    rows = [f" {number} 1 0 0 0 0 1 1 0 110 1 1 1;\n" for number in range(10, 70)]
    rows[50] = f" 60 {cells};\n"
    with pytest.raises(FileFormatError) as caught:
        read(tmp_path, CASE.replace("mpc.bus = [\n", "mpc.bus = [\n" + "".join(rows)))
    assert (caught.value.line, caught.value.column) == (55, column)


def test_long_sum_needs_no_recursion():
    assert interpret("x = 0" + "+1" * 5000).variables["x"] == 5000


def quick(examples):
    checks = list(HealthCheck)
    return settings(
        max_examples=examples, deadline=None, derandomize=True, suppress_health_check=checks
    )


WORDS = (
    "mpc .bus .gen .bus_name x ( ) [ ] { } , ; : = == ' \" - + * / ^ .^ ~ & || ... % 0 1 2 1e9 "
    "1e999 Inf NaN end if else function return zeros size find sqrt struct idx_bus clear"
)
SOUP = st.lists(st.sampled_from([*WORDS.split(), " ", "\n"]), max_size=12).map("".join)
LEAVES = ["0", "1", "2", "-1", "0.5", "1e99", "NaN", "Inf", "[]", "{}", "'a'", "end", "true", "x"]
FORMS = ["#+#", "#*#", "#^#", "(#:#)", "[# #]", "[#;#]", "{#,#}", "(#)'", "~#", "(#&&#)", "x(#)"]
FORMS += ["x(#,#)", "x(:,#)", "x{#}", "ones(#,#)", "size(#,#)", "max(#)", "find(#)", "struct(#,#)"]
EXPRESSIONS = st.recursive(
    st.sampled_from([*LEAVES, "mpc", "mpc.bus", "mpc.bus_name", "date"]),
    lambda inner: st.builds(
        lambda form, a, b: form.replace("#", a, 1).replace("#", b),
        st.sampled_from(FORMS),
        inner,
        inner,
    ),
    max_leaves=4,
)
TARGETS = [
    "x",
    "x(#)",
    "x(#,:)",
    "x{#}",
    "x.a",
    "x(#).a",
    "mpc.bus(#,2)",
    "mpc.bus_name",
    "mpc.gen",
]
STATEMENTS = st.builds(
    lambda target, a, b: f"{target.replace('#', a)} = {b};",
    st.sampled_from(TARGETS),
    EXPRESSIONS,
    EXPRESSIONS,
)


def assert_net_or_own_error(folder, content):
    with warnings.catch_warnings(), contextlib.suppress(FileFormatError):
        warnings.simplefilter("ignore", EstimationWarning)
        assert len(read(folder, content).ext_grid)


@quick(200)
@given(st.binary() | st.text() | SOUP)
def test_any_text_gives_a_net_or_our_error(tmp_path, content):
    assert_net_or_own_error(tmp_path, content)


@quick(150)
@given(st.integers(0, len(CASE)), st.integers(0, 6), SOUP)
def test_any_edit_gives_a_net_or_our_error(tmp_path, start, length, inserted):
    assert_net_or_own_error(tmp_path, CASE[:start] + inserted + CASE[start + length :])


@quick(150)
@given(st.lists(STATEMENTS, min_size=1, max_size=2))
def test_any_statement_gives_a_net_or_our_error(tmp_path, statements):
    assert_net_or_own_error(tmp_path, CASE + "x = mpc.bus;" + "\n".join(statements))


@quick(60)
@given(st.lists(st.floats(), min_size=6, max_size=6), st.sampled_from([" ", ",", "\t", " ...\n"]))
def test_numbers_are_exact_in_plain_and_parsed_rows(numbers, gap):
    rows = [gap.join(map(repr, numbers[:3])), gap.join(map(repr, numbers[3:]))]
    parsed = interpret(f"x = [{rows[0]}\n{rows[1]}]").variables["x"]
    np.testing.assert_array_equal(parsed, np.reshape(numbers, (2, 3)))
