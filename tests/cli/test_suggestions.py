"""Every command, flag and remedy that a message names is one that the real parser takes."""

import ast
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer
from support.command import run

import chebmpi
from chebmpi.cli import app
from chebmpi.cli.console import command, warn
from chebmpi.common.notices import Notice
from chebmpi.common.shell import command_line
from chebmpi.settings import ParticleSettings

COMMANDS = typer.main.get_command(app).commands
FLAG = r"(?<![\w-])--[a-z][a-z-]*[a-z]\b(?!-)"


def flags_of(name):
    return {"--help"} | {flag for item in COMMANDS[name].params for flag in (*item.opts, *item.secondary_opts)}


def parsed(name, words):
    """The values that the command would get, with a stand-in for each argument that ``words`` lack."""
    needed = [item for item in COMMANDS[name].params if item.required]
    filler = [word for item in needed for word in ([item.opts[0], "x"] if item.opts[0][0] == "-" else ["x"])]
    return COMMANDS[name].make_context(name, [*filler, *words]).params


@pytest.fixture(scope="module")
def nodes():
    """The strings and calls of every file that names a flag or makes a notice, each with its file."""
    sources = {path: path.read_text(encoding="utf-8") for path in Path(chebmpi.__file__).parent.rglob("*.py")}
    return [
        (path.name, node)
        for path, source in sources.items()
        if "--" in source or "Notice(" in source
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Constant | ast.JoinedStr | ast.Call)
    ]


@pytest.fixture(scope="module")
def texts(nodes):
    """Every string, with {} for what an f-string fills in."""
    joined = [(file, node) for file, node in nodes if isinstance(node, ast.JoinedStr)]
    pieces = {piece for _, node in joined for piece in node.values}
    plain = [(file, node.value) for file, node in nodes if isinstance(node, ast.Constant) and node not in pieces]
    return [(file, text) for file, text in plain if isinstance(text, str)] + [
        (file, "".join(piece.value if isinstance(piece, ast.Constant) else "{}" for piece in node.values))
        for file, node in joined
    ]


@pytest.fixture(scope="module")
def remedies(nodes):
    """Those of every `Notice` in the source. A value that is computed is replaced by the setting's default."""
    defaults, found = chebmpi.Settings(), []
    for file, node in nodes:
        if not (isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Notice"):
            continue
        for argument in [*node.args[3:], *(keyword.value for keyword in node.keywords if keyword.arg == "remedy")]:
            tables = [item for item in ast.walk(argument) if isinstance(item, ast.Dict)]
            # These two pass on a stored remedy, and the fitted values of any particle setting.
            assert tables or file in ("record.py", "sample_response.py"), f"{file}:{node.lineno} hides its remedy"
            for table in tables:
                pairs = zip((key.value for key in table.keys), table.values, strict=True)
                found.append({key: getattr(value, "value", None) for key, value in pairs})
    assert len(found) > 20
    plain = str | int | float
    filled = [{k: v if isinstance(v, plain) else getattr(defaults, k) for k, v in item.items()} for item in found]
    return [*filled, {name: getattr(defaults, name) for name in ParticleSettings.model_fields}]


def test_every_flag_in_a_message_exists(texts):
    known = set().union(*map(flags_of, COMMANDS))
    ours = [(file, text) for file, text in texts if "pip install" not in text]
    named = {(file, flag) for file, text in ours for flag in re.findall(FLAG, text)}
    assert len(named) > 40
    assert {item for item in named if item[1] not in known} == set()


def test_every_command_in_a_message_has_the_flags_that_follow_it(texts):
    named = [
        (file, name, flag)
        for file, text in texts
        for name, rest in re.findall(rf"\b({'|'.join(COMMANDS)})(?: with)?((?: (?:{FLAG}|-o|[A-Z]+|{{}}))+)", text)
        for flag in re.findall(FLAG, rest)
    ]
    assert len(named) > 3
    assert [item for item in named if item[2] not in flags_of(item[1])] == []


def test_every_whole_command_in_a_message_parses(texts):
    lines = [text for _, text in texts if re.match(r"chebmpi \S+ \S", text) and " -" in text]
    assert len(lines) > 5
    for line in lines:
        _, name, *words = shlex.split(re.sub(r"(\{\})+", "x", line))
        assert COMMANDS[name].make_context(name, words).params


def test_every_command_that_reads_a_scan_takes_a_scanner_profile():
    lacking = {name for name in COMMANDS if "--scanner" not in flags_of(name)}
    assert lacking == {"demo", "fetch", "simulate", "studies"}


@pytest.mark.parametrize("name", COMMANDS)
def test_every_remedy_runs_with_the_command_that_it_is_printed_for(name, remedies, capsys):
    notices = [Notice("code", "note", f"Number {index}.", remedy) for index, remedy in enumerate(remedies)]
    command(lambda **_: warn(notices))(**{item.name: None for item in COMMANDS[name].params})
    for line, remedy in zip(capsys.readouterr().err.splitlines(), remedies, strict=True):
        other, flags = re.search(r"Remedy(?:, for (\w+))?: (.*)", line).groups()
        assert not (other and name in ("reconstruct", "measure", "export"))
        values = parsed(other or name, shlex.split(flags))
        given = {key: values[key][0] if isinstance(values[key], tuple | list) else values[key] for key in remedy}
        assert chebmpi.Settings(**given) == chebmpi.Settings(**remedy)


def test_measure_takes_the_remedy_of_a_scan_and_names_reconstruct_for_a_saved_image(scan_file, tmp_path):
    quick = ("--no-estimate-tracer", "--grid", "11x11", "--average", 4)
    for source in (scan_file, tmp_path):
        result = run("measure", source, *quick)
        assert "time_s" not in result.stdout
        remedy = re.search(r"\[average-unused\] Remedy: (.*)", result.stderr)[1]
        assert "time_s" in run("measure", source, *quick, *shlex.split(remedy)).stdout
    run("reconstruct", scan_file, "-o", image := tmp_path / "image.mdf", *quick)
    for words in (["measure"], ["info"], ["export", "-o", tmp_path / "image.nii"]):
        assert "[average-unused] Remedy, for reconstruct: --frames all" in run(*words, image).stderr
    assert "--frames applies to scans" in run("measure", image, "--frames", "all", status=1).stderr
    assert "--flip has no effect" in run("info", image, "--flip", "x").stderr
    assert "--decimal has no effect" in run("measure", image, "--decimal", "comma").stderr


@pytest.mark.parametrize(
    ("word", "expected"),
    [
        (r"C:\data\sm.mdf", r"C:\data\sm.mdf"),
        (r"C:\my data\sm.mdf", r'"C:\my data\sm.mdf"'),
        ("D:\\my data\\", '"D:\\my data\\\\"'),
        (r"R&D\Tom's(2).mdf", '"R&D\\Tom\'s(2).mdf"'),
        ("-1,-1,1", '"-1,-1,1"'),
        ("", '""'),
    ],
)
def test_words_are_quoted_for_cmd_exe_on_windows(word, expected, monkeypatch):
    assert shlex.split(command_line(["--flag", word])) == ["--flag", word] or sys.platform == "win32"
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        line = command_line(["--flag", word])
    assert line == f"--flag {expected}"
    assert " " not in word or expected == subprocess.list2cmdline([word])
