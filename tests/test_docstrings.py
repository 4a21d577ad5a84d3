"""The docstrings from which the manual's reference is made: their examples run, and their arguments are described."""

import doctest
import inspect
import re
import textwrap
import typing
from contextlib import nullcontext

import pydantic
import pytest
from pinned.api import parameters
from support.download import letters_mirror, look_alike_archive

import chebmpi

PUBLIC = {name: getattr(chebmpi, name) for name in chebmpi.__all__}
#: Arguments that the docstring of a class describes once for all its methods.
SHARED_ARGUMENTS = {"Pipeline": {"settings", "changes"}}
#: Users get these from a function and never call them.
NOT_CONSTRUCTED = {"InverseProblem"}


def examples(name):
    """Those in the docstring of a public name and of its methods; for "chebmpi", those of the package."""
    finder = doctest.DocTestFinder(recurse=name in PUBLIC)
    return [test for test in finder.find(PUBLIC.get(name, chebmpi), name, globs={}) if test.examples]


def section(value, title):
    """The text of a section in Google style, or "" if the docstring of ``value`` has none."""
    found = re.search(rf"^{title}:\n((?:(?:    .*)?\n)+)", f"{inspect.getdoc(value)}\n", re.MULTILINE)
    return textwrap.dedent(found[1]) if found else ""


def entries(value, title):
    return set(re.findall(r"^\**(\w+):", section(value, title), re.MULTILINE))


def arguments(function):
    return {name for name, _, _ in parameters(function) if not name.startswith("_")}


def members(kind):
    """The methods and properties with no underscore that the package's own classes give to ``kind``."""
    names = {name for base in kind.__mro__ if base.__module__.startswith("chebmpi") for name in vars(base)}
    found = {name: inspect.getattr_static(kind, name) for name in names if not name.startswith(("_", "model_"))}
    return {name: getattr(kind, name) for name, member in found.items() if hasattr(member, "__get__")}


def classes_in(hint):
    """The package's own classes in a type, such as Image in ``dict[str, Image]``."""
    if inspect.isclass(hint) and hint.__module__.startswith("chebmpi"):
        return {hint}
    return set().union(*map(classes_in, typing.get_args(hint)))


def results(values):
    """The classes among ``values``, and those that these functions, or their methods and properties, return."""
    classes = set(filter(inspect.isclass, values))
    functions = [*(set(values) - classes), *(member for kind in classes for member in members(kind).values())]
    getters = (getattr(function, "fget", function) for function in functions)
    return classes.union(*(classes_in(getattr(getter, "__annotations__", {}).get("return")) for getter in getters))


@pytest.fixture
def mirror(name, monkeypatch, tmp_path, random):
    """An example that downloads does so from a server on loopback."""
    server = nullcontext()
    if name == "fetch_paper_data":
        scan = tmp_path / "scan.mdf"
        chebmpi.save_scan(chebmpi.simulate("dot", frame_count=8, background_count=4), scan)
        server = look_alike_archive(monkeypatch, tmp_path, scan)
    elif name == "fetch_measured_letters":
        server = letters_mirror(monkeypatch, tmp_path, dict.fromkeys("AC", random.standard_normal((20, 2, 109))))
    with server:
        yield


# A warning of the package is an error in tests, so an example cannot show a result that it would warn about.
@pytest.mark.usefixtures("mirror")
@pytest.mark.parametrize("name", ["chebmpi", *PUBLIC])
def test_the_examples_run_and_print_what_they_show(name, tmp_path, monkeypatch):
    assert ">>> " in section(PUBLIC.get(name, chebmpi), "Examples")
    for test in examples(name):
        (folder := tmp_path / test.name).mkdir()
        monkeypatch.chdir(folder)
        report = []
        assert not doctest.DocTestRunner(verbose=False).run(test, out=report.append).failed, "".join(report)


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if not inspect.isclass(value)])
def test_a_function_describes_its_arguments_and_its_result(name):
    function = PUBLIC[name]
    assert entries(function, "Args") == arguments(function)
    has_result = inspect.signature(function).return_annotation is not None
    assert bool(section(function, "Returns") or section(function, "Yields")) == has_result


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if inspect.isclass(value)])
def test_a_class_describes_its_arguments(name):
    kind = PUBLIC[name]
    if issubclass(kind, pydantic.BaseModel):  # The reference lists the settings from their own fields.
        assert all(field.title for field in kind.model_fields.values())
    elif not (issubclass(kind, BaseException) or name in NOT_CONSTRUCTED):
        assert arguments(kind) <= entries(kind, "Args") | entries(kind, "Attributes")


# Two steps reach results such as ``measure(image).perfusion()``.
@pytest.mark.parametrize("kind", sorted(results(results(PUBLIC.values())), key=str), ids=lambda kind: kind.__name__)
def test_methods_and_properties_describe_themselves_and_their_arguments(kind):
    missing = []
    for name, member in members(kind).items():
        text = inspect.getdoc(member) or ""
        expected = arguments(member) if inspect.isroutine(member) and callable(member) else set()
        described = entries(member, "Args") | set(re.findall(r"``(\w+)``", text))
        missing += [] if text else [name]
        missing += [f"{name}({item})" for item in expected - described - SHARED_ARGUMENTS.get(kind.__name__, set())]
        assert entries(member, "Args") <= expected
    assert kind.__doc__
    assert not missing
