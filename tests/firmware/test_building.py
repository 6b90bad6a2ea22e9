"""Compiling firmware as it is, and refusing what cannot run."""

import re
import sys

import pytest

from kpcosim.errors import BuildError, InputError
from kpcosim.firmware import build, linking
from kpcosim.firmware.definitions import definitions_in
from kpcosim.firmware.project import call_compiler
from kpcosim.scenario.assembly import assemble
from kpcosim.scenario.reading import read_scenario
from tests.firmware.boards import board, simulated

ON_A_CHIP = {
    "app/main.c": """
        #include <chip.h>
        #include "gains.h"
        static int level = 1;
        int read(void);
        void setup(void) {}
        void tick(void) { TIMER->compare = BASE + TRIM + level + read(); }
        int main(void) { chip_start_clocks(); for (;;) {} }
    """,
    "app/other.c": "static int level = 10; int read(void) { return level; }",
    "app/gains.h": "#define TRIM 100\n",
    "stubs/chip.h": """
        void chip_start_clocks(void);
        static struct { volatile unsigned short result, compare; } timer;
        #define TIMER (&timer)
    """,
}


def on_a_chip(folder, **keys):
    signals = {"V": "TIMER->result", "u": {"variable": "TIMER->compare", "scale": 1e-3}}
    keys = {"include_folders": [str(folder / "stubs")], "defines": {"BASE": 12000}} | keys
    return board(folder, ON_A_CHIP, signals=signals, **keys)


def first_u(scenario):
    return simulated(scenario)[0]["u[1]"][0]


def test_a_stub_stands_in_for_a_vendors_header(tmp_path):
    scenario = on_a_chip(tmp_path, parameters={"other.c:level": 20})
    assert first_u(scenario) == pytest.approx(12.121)
    with pytest.raises(InputError, match=r"main\.c and other\.c each have their own level"):
        first_u(on_a_chip(tmp_path, parameters={"level": 20}))


def test_main_may_call_missing_functions_where_the_linker_asks_for_them_all(tmp_path, monkeypatch):
    """As those for Windows do. One that drops nothing stands in for them."""

    def strict(arguments):
        call_compiler([word for word in arguments if word != "-Wl,--gc-sections"])
        return call_compiler(arguments)

    monkeypatch.setattr(linking, "call_compiler", strict)
    code = """
        int volts, duty = 11;
        extern int chip_clock;
        void chip(void), chip_start(void);
        void setup(void) {}
        void tick(void) { TICK; }
        int main(void) { chip(); chip_start(); return chip_clock; }
    """
    assert first_u(board(tmp_path, {"a.c": code}, defines=["TICK=duty = 13"])) == 13
    with pytest.raises(InputError, match=r"undefined names: chip_start\. Add"):
        first_u(board(tmp_path, {"a.c": code}, defines=["TICK=chip_start()"]))


def test_a_folder_that_an_include_line_cannot_name(tmp_path):
    folder = tmp_path / ("Jürgen δ" if sys.platform == "win32" else 'Jürgen "δ"')
    folder.mkdir()
    code = "int volts, duty = 14; void setup(void) {} void tick(void) {}"
    assert first_u(board(folder, {"a.c": code})) == 14


def test_an_edit_to_any_included_file_is_compiled(tmp_path):
    scenario = on_a_chip(tmp_path, defines=["BASE=11000"])
    assert first_u(scenario) == pytest.approx(11.111)
    (tmp_path / "app/gains.h").write_text('#define FILE "deep.h"\n#include FILE\n')
    for trim in (200, 300):
        (tmp_path / "stubs/deep.h").write_text(f"#define TRIM {trim}\n")
        assert first_u(scenario) == pytest.approx(11.011 + trim / 1000)


def test_a_name_that_only_a_header_has(tmp_path):
    files = {
        "a.c": "int volts, pwm[2] = {0, 12}; void setup(void) {} void tick(void) {}",
        "a.h": "extern int pwm[2];\n#define DUTY pwm[1]\n",
    }
    keys = {"headers": [str(tmp_path / "a.h")], "signals": {"u": "DUTY"}}
    assert first_u(board(tmp_path, files, **keys)) == 12


def test_other_values_and_other_plain_variables_compile_nothing(tmp_path, monkeypatch):
    assemble(read_scenario(board(tmp_path)))
    monkeypatch.setattr(build, "_compiled", None)
    table, _ = simulated(board(tmp_path, parameters={"slope": 5}))
    assert table["u[1]"][2] == pytest.approx(12.01)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("duty = 1 +;", r"bad\.c:3:\d+: error"),
        ("vendor_call();", r"bad\.c:3:\d+: error.*vendor_call"),
        ('\n#include "vendor.h"\n', r"bad\.c:4:\d+: .*vendor\.h"),
        ("void missing(void); missing();", r"undefined.*missing"),
    ],
)
def test_a_compile_error_shows_the_users_line(tmp_path, line, message):
    code = f"int volts, duty;\nvoid setup(void) {{}}\nvoid tick(void) {{ {line} }}\n"
    with pytest.raises(InputError, match=message):
        assemble(read_scenario(board(tmp_path, {"bad.c": code})))


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("sources", [], "controller.sources: is empty"),
        ("sources", ["none.c"], "controller.sources: there is no file"),
        ("include_folders", "none", "controller.include_folders: there is no folder"),
        ("defines", {"A B": 1}, "no name for a macro"),
        ("step", "tik", "the sources define no function that is named tik. Did you mean 'tick'?"),
        ("step", "tick()", "is no name in C"),
        ("signals.u", None, "controller.signals.u: is missing"),
        ("signals.W", "volts", "controller.signals.W: is no signal"),
        ("signals.I", "volts", "volts holds another value already"),
        ('signals."I[2]"', "fault", "I counts from 1 to 1"),
        ("signals.I", ["fault", "zero"], "names 2 variables for 1 element"),
        ("signals.I", {"variable": "fault", "scale": 0}, "controller.signals.I.scale: is 0"),
        ("signals.I", {"variable": "fault", "scal": 2}, "Did you mean 'scale'?"),
        ("signals.I", "calls", "no variable outside a function that is named calls"),
        ("signals.I", "block.large", "controller.signals.I: the compiler says"),
        ("signals.I", "block.gains[2]", "past the end"),
        ("signals.I", "nowhere[0]", "nowhere[0] cannot be written before init"),
        ("parameters.fixed", 1, "controller.parameters.fixed: the compiler says"),
        ("parameters.volts", 1, "gets a signal at each sample"),
        ("parameters.slope", 32768, "does not fit. The variable holds -32768 to 32767."),
        ("parameters.block.narrow", -17, "The variable holds -16 to 15."),
        ("parameters.slope", float("nan"), "does not fit"),
        ("parameters.slope", "fast", "Write a number"),
        ("parameters.slope", [1, 2], "has 2 values, and the firmware runs in 1 copy"),
    ],
)
def test_refusals(tmp_path, key, value, message):
    with pytest.raises(InputError, match=re.escape(message)):
        assemble(read_scenario(board(tmp_path), {f"controller.{key}": value}))


@pytest.mark.usefixtures("no_compiler")
def test_it_needs_a_compiler(tmp_path):
    with pytest.raises(BuildError, match="needs a C compiler"):
        assemble(read_scenario(board(tmp_path)))


def test_what_a_file_defines():
    found = definitions_in("""
# 1 "/usr/include/system.h" 1 3
int of_the_system;
# 2 "a.c" 2
#define GAIN 3
        typedef struct { int field; } pair;
        struct later;
        extern int elsewhere;
        int declared(int argument);
        static const char *text = "a; b", letter = ';';
        pair one = (pair){1}, many[2] __attribute__((aligned(8)));
        struct tagged { int x; } instance;
        __attribute__((used)) static void run(void) { static int inner; }
        long last = GAIN;
    """)
    assert found.variables == ["text", "letter", "one", "many", "instance", "last"]
    assert found.functions == ["run"]
    assert found.statics == {"text", "letter", "run"}
    assert found.macros == {"GAIN"}
